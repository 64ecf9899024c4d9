<?xml version="1.0" encoding="UTF-8"?>
<scenario name="The other end of forked-late-offer-caller">
  <recv request="INVITE"><action>
    <ereg regexp="INVITE urn:service:counseling " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="application/sdp" search_in="msg" check_it_inverse="true" assign_to="seen"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="From:" check_it="true" assign_to="seen,from"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="To:" check_it="true" assign_to="seen,to"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="CSeq:" check_it="true" assign_to="seen,cseq"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="Record-Route:" check_it="true" assign_to="seen,route"/>
    <ereg regexp="Via: ([^[:cntrl:]]*)..Via: ([^[:cntrl:]]*)" search_in="msg" check_it="true" assign_to="seen,core,as"/>
    <assignstr assign_to="via" value="[$core], [$as]"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    Via: [$via]
    Record-Route: [$route]
    From: [$from]
    To: [$to];tag=desk
    [last_Call-ID:]
    CSeq: [$cseq]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    Via: [$via]
    Record-Route: [$route]
    From: [$from]
    To: [$to];tag=mobile
    [last_Call-ID:]
    CSeq: [$cseq]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    Via: [$via]
    Record-Route: [$route]
    From: [$from]
    To: [$to];tag=desk
    [last_Call-ID:]
    CSeq: [$cseq]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 5000 RTP/AVP 0
    a=rtcp:5009
    a=ice-ufrag:abcd
    a=ice-pwd:0123456789012345678901
    a=candidate:1 1 UDP 2130706431 [local_ip] 5000 typ host
  ]]></send>
  <recv request="ACK"><action>
    <ereg regexp="tag=desk" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="m=audio 100[0-9][02468] " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=rtcp:100[0-9][13579]" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv request="BYE"><action>
    <ereg regexp="tag=desk" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
</scenario>
