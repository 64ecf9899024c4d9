<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A device that does its own handover to another P-CSCF">
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[domain]>;tag=r
    To: <sip:alice@[domain]>
    Call-ID: register///[call_id]
    CSeq: 1 REGISTER
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: path
    Expires: 60
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[domain]>;tag=r
    To: <sip:alice@[domain]>
    Call-ID: register///[call_id]
    CSeq: 2 REGISTER
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: path
    Expires: 60
    [authentication username=alice password="correct horse"]
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"><action>
    <ereg regexp="Service-Route: " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Path: " search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    INVITE tel:+15551234 SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[domain]>;tag=a
    To: <tel:+15551234>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4000 RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"><action>
    <ereg regexp="m=audio 10000 " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="tag=(.*)" search_in="hdr" header="To:" check_it="true" assign_to="seen,tag"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[domain]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <nop><action><setdest host="[second_proxy]" port="5060" protocol="udp"/></action></nop>

  <!-- Another user, who knows the dialog -->
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:bob@[domain]>;tag=r
    To: <sip:bob@[domain]>
    Call-ID: register///[call_id]
    CSeq: 3 REGISTER
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: path
    Expires: 60
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:bob@[domain]>;tag=r
    To: <sip:bob@[domain]>
    Call-ID: register///[call_id]
    CSeq: 4 REGISTER
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: path
    Expires: 60
    [authentication username=bob password="correct horse"]
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"><action>
    <ereg regexp="Service-Route: " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Path: " search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    INVITE tel:+15551234 SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bKthief
    From: <sip:alice@[domain]>;tag=a
    To: <tel:+15551234>
    Call-ID: thief///[call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Replaces: [call_id];to-tag=[$tag];from-tag=a
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4100 RTP/AVP 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="403"><action>
    <ereg regexp="another user" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send><![CDATA[
    ACK tel:+15551234 SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bKthief
    From: <sip:alice@[domain]>;tag=a
    [last_To:]
    Call-ID: thief///[call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>

  <!-- The handover -->
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[domain]>;tag=r
    To: <sip:alice@[domain]>
    Call-ID: register///[call_id]
    CSeq: 5 REGISTER
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: path
    Expires: 60
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[domain]>;tag=r
    To: <sip:alice@[domain]>
    Call-ID: register///[call_id]
    CSeq: 6 REGISTER
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Supported: path
    Expires: 60
    [authentication username=alice password="correct horse"]
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"><action>
    <ereg regexp="Service-Route: " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="Path: " search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    INVITE tel:+15551234 SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[domain]>;tag=a
    To: <tel:+15551234>
    Call-ID: new///[call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Replaces: [call_id];to-tag=[$tag];from-tag=a
    Require: replaces, precondition
    Supported: 100rel
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4200 RTP/AVP 0
    a=curr:qos local none
    a=curr:qos remote none
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="183"><action>
    <ereg regexp="m=audio 10000 " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=conf:qos remote sendrecv" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="([0-9]+)" search_in="hdr" header="RSeq:" check_it="true" assign_to="seen,rseq"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    PRACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Route: <sip:[second_proxy];lr>, <sip:[core];lr>
    From: <sip:alice@[domain]>;tag=a
    [last_To:]
    Call-ID: new///[call_id]
    CSeq: 2 PRACK
    Max-Forwards: 70
    RAck: [$rseq] 1 INVITE
    Content-Length: 0
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="PRACK" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <send retrans="500"><![CDATA[
    UPDATE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Route: <sip:[second_proxy];lr>, <sip:[core];lr>
    From: <sip:alice@[domain]>;tag=a
    [last_To:]
    Call-ID: new///[call_id]
    CSeq: 3 UPDATE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 3 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4200 RTP/AVP 0
    a=curr:qos local sendrecv
    a=curr:qos remote sendrecv
    a=des:qos mandatory local sendrecv
    a=des:qos mandatory remote sendrecv
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="UPDATE" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="m=audio 10000 " search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=curr:qos remote sendrecv" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv response="200"><action>
    <ereg regexp="CSeq: 1 INVITE" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp=" *(.*)" search_in="hdr" header="To:" check_it="true" assign_to="seen,to"/>
  </action></recv>
  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Route: <sip:[second_proxy];lr>, <sip:[core];lr>
    From: <sip:alice@[domain]>;tag=a
    [last_To:]
    Call-ID: new///[call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>

  <!-- The AS ends the old dialog -->
  <recv request="BYE"><action>
    <ereg regexp="new///" search_in="msg" check_it_inverse="true" assign_to="seen"/>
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
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    Route: <sip:[second_proxy];lr>, <sip:[core];lr>
    From: <sip:alice@[domain]>;tag=a
    To: [$to]
    Call-ID: new///[call_id]
    CSeq: 4 BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
