<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A call to a number, with preconditions, early media, a session timer, INFO and hold">
  <send retrans="500"><![CDATA[
    INVITE tel:+15551234 SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[local_ip]>;tag=a
    To: <tel:+15551234>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: 100rel, timer
    Require: precondition
    Session-Expires: 1800
    X-Unknown: kept
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/sdp

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4000 RTP/AVP 0
    a=curr:qos local none
    a=curr:qos remote none
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv

    --part
    Content-Type: application/vnd.example.place

    c=IN IP4 stays
    --part--
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="183" rrs="true"><action>
    <ereg regexp="c=IN IP4 192.0.0.8" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=conf:qos remote sendrecv" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="RSeq: 7" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="P-Early-Media: sendrecv" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    PRACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 PRACK
    Max-Forwards: 70
    RAck: 7 1 INVITE
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 3 UPDATE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4000 RTP/AVP 0
    a=curr:qos local sendrecv
    a=curr:qos remote none
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="c=IN IP4 192.0.0.8" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=curr:qos remote sendrecv" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv response="200"><action>
    <ereg regexp="CSeq: 1 INVITE" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Session-Expires: 1800;refresher=uac" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>

  <!-- The refresh of the session timer -->
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 4 UPDATE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: timer
    Session-Expires: 1800;refresher=uac
    Content-Length: 0
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="Session-Expires: 1800" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    INFO [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 5 INFO
    Max-Forwards: 70
    Content-Type: application/dtmf-relay
    Content-Length: [len]

    Signal=5
  ]]></send>
  <recv response="200"/>

  <!-- Hold -->
  <send retrans="500"><![CDATA[
    INVITE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 6 INVITE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 3 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4000 RTP/AVP 0
    a=sendonly
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"><action>
    <ereg regexp="c=IN IP4 192.0.0.8" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=recvonly" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 6 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 7 BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
