<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A call to a service URN with no offer, which two phones ring for">
  <send retrans="500"><![CDATA[
    INVITE urn:service:counseling SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:alice@[local_ip]>;tag=a
    To: <urn:service:counseling>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Max-Forwards: 70
    Contact: <sip:[local_ip]:[local_port]>
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="180"><action>
    <ereg regexp="tag=[0-9a-f]*0[[:cntrl:]]" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv response="180"><action>
    <ereg regexp="tag=[0-9a-f]*1[[:cntrl:]]" search_in="msg" check_it="true" assign_to="seen"/>
  </action></recv>
  <recv response="200" rrs="true"><action>
    <ereg regexp="tag=[0-9a-f]*0[[:cntrl:]]" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="c=IN IP4 192.0.0.8" search_in="msg" check_it="true" assign_to="seen"/>
    <ereg regexp="a=candidate|a=ice-" search_in="msg" check_it_inverse="true" assign_to="seen"/>
    <ereg regexp="a=rtcp:1000[0-9]" search_in="msg" check_it="true" assign_to="seen"/>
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
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 4000 RTP/AVP 0
    a=rtcp:4009
  ]]></send>
  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    [routes]
    From: <sip:alice@[local_ip]>;tag=a
    [last_To:]
    Call-ID: [call_id]
    CSeq: 2 BYE
    Max-Forwards: 70
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
