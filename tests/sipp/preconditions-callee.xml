<?xml version="1.0" encoding="UTF-8"?>
<scenario name="The other end of preconditions-caller">
  <recv request="INVITE"><action>
    <ereg regexp="INVITE tel:.15551234 " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="X-Unknown: kept" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="c=IN IP4 stays" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Require: precondition" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=curr:qos local none" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="10.255.0.1" search_in="msg" check_it_inverse="true" assign_to="seen"/>
    <ereg regexp="Authorization" search_in="msg" check_it_inverse="true" assign_to="seen"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="From:" check_it="true" assign_to="seen,from"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="To:" check_it="true" assign_to="seen,to"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="CSeq:" check_it="true" assign_to="seen,cseq"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="Record-Route:" check_it="true" assign_to="seen,route"/>
    <ereg regexp="Via: ([^[:cntrl:]]*)..Via: ([^[:cntrl:]]*)" search_in="msg" check_it="true" assign_to="seen,core,as"/>
    <assignstr assign_to="via" value="[$core], [$as]"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 183 Session Progress
    Via: [$via]
    Record-Route: [$route]
    From: [$from]
    To: [$to];tag=b
    [last_Call-ID:]
    CSeq: [$cseq]
    Contact: <sip:[local_ip]:[local_port]>
    Require: 100rel
    RSeq: 7
    P-Early-Media: sendrecv
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 5000 RTP/AVP 0
    a=curr:qos local sendrecv
    a=curr:qos remote none
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
    a=conf:qos remote sendrecv
  ]]></send>
  <recv request="PRACK"><action>
    <ereg regexp="RAck: 7 1 INVITE" search_in="msg" check_it="true" assign_to="seen"/>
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
  <recv request="UPDATE"><action>
    <ereg regexp="a=curr:qos local sendrecv" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 5000 RTP/AVP 0
    a=curr:qos local sendrecv
    a=curr:qos remote sendrecv
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    Via: [$via]
    Record-Route: [$route]
    From: [$from]
    To: [$to];tag=b
    [last_Call-ID:]
    CSeq: [$cseq]
    Contact: <sip:[local_ip]:[local_port]>
    Require: timer
    Session-Expires: 1800;refresher=uac
    Content-Length: 0
  ]]></send>
  <recv request="ACK"/>
  <recv request="UPDATE"><action>
    <ereg regexp="Session-Expires: 1800" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:[local_port]>
    Session-Expires: 1800;refresher=uac
    Content-Length: 0
  ]]></send>
  <recv request="INFO"><action>
    <ereg regexp="Signal=5" search_in="msg" check_it="true" assign_to="seen"/>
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
  <recv request="INVITE"><action>
    <ereg regexp="a=sendonly" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 3 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 5000 RTP/AVP 0
    a=recvonly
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
