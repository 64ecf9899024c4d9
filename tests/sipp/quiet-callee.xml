<?xml version="1.0" encoding="UTF-8"?>
<scenario name="It answers, and fails if anything comes before the BYE">
  <recv request="INVITE"><action>
    <ereg regexp="m=audio" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="From:" check_it="true" assign_to="seen,from"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="To:" check_it="true" assign_to="seen,to"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="CSeq:" check_it="true" assign_to="seen,cseq"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="Record-Route:" check_it="true" assign_to="seen,route"/>
    <ereg regexp="Via: ([^[:cntrl:]]*)..Via: ([^[:cntrl:]]*)" search_in="msg" check_it="true" assign_to="seen,core,as"/>
    <assignstr assign_to="via" value="[$core], [$as]"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    Via: [$via]
    Record-Route: [$route]
    From: [$from]
    To: [$to];tag=b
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
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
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
