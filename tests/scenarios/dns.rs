//! Next hops and proxies that are found through NAPTR and SRV records, which dnsmasq serves.

use std::net::UdpSocket;

use anyhow::Result;
use sip_control::message::{HeaderName, Message, Response, Status};
use testbed::{
    Home, Host, World,
    call::{Call, Party},
    phone::{audio, description},
};
use translator_user::Attach;

use crate::{
    LOAD, share_machine,
    support::{
        expect_error,
        names::{Certificates, NameServer},
    },
    world,
};

fn home_asking(world: &World, host: Host, names: &NameServer, flags: &str) -> Result<Home> {
    host.namespace.set_name_server(names.host.port.ipv4)?;
    world.home(host, &format!("--trust 10.0.0.0/8 {flags}"), "")
}

fn parties(host: &Host, other: &Host) -> Result<[Party; 2]> {
    Ok([
        Party::new(&host.namespace, "alice", host.port.ipv4)?,
        Party::new(&other.namespace, "bob", other.port.ipv4)?,
    ])
}

/// Makes a call with media, which the caller ends.
fn talk([caller, callee]: &[Party; 2], home: &Home) -> Result<()> {
    let call = Call::start(caller, home.sip, &callee.phone.uri, callee, LOAD)?;
    call.wait_for(20)?;
    caller.phone.hang_up(call.sessions[0])?;
    callee.phone.ended()
}

fn refuse_with_503(socket: &UdpSocket) -> Result<()> {
    use HeaderName::{CSeq, CallId, From, To, Via};
    let mut buffer = [0; 4096];
    let (length, from) = socket.recv_from(&mut buffer)?;
    let invite = Message::parse(buffer[..length].to_vec().into())?;
    let copied = invite
        .headers()
        .iter()
        .filter(|header| matches!(header.name(), Some(Via | From | To | CallId | CSeq)));
    let refusal = Response {
        headers: copied.cloned().collect(),
        ..Response::new(Status::SERVICE_UNAVAILABLE)
    };
    socket.send_to(&refusal.to_bytes(), from)?;
    while !buffer.starts_with(b"ACK ") {
        socket.recv(&mut buffer)?;
    }
    Ok(())
}

#[test]
fn a_next_hop_with_only_srv_records_is_reached_past_dead_silent_and_full_servers() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let near = world.host()?;
    let far = world.host()?;
    let parties = parties(&near, &far)?;
    let silent = far.namespace.udp((far.port.ipv4, 5072))?;
    let full = far.namespace.udp((far.port.ipv4, 5073))?;
    let mut records = format!("--host-record=pbx.example.net,{}", far.port.ipv4);
    for (priority, port) in [(4, parties[1].phone.address.port()), (1, 5071), (3, 5073), (2, 5072)]
    {
        records += &format!(" --srv-host=_sip._udp.example.net,pbx.example.net,{port},{priority}");
    }
    let names = NameServer::start(&world, &records)?;
    let home = home_asking(&world, world.host()?, &names, "--next-hop sip:example.net")?;
    let refusing = std::thread::spawn(move || refuse_with_503(&full));
    talk(&parties, &home)?;
    refusing.join().unwrap()?;
    silent.recv(&mut [0; 4096])?;
    let left = far.namespace.run("nstat -asz UdpNoPorts")?;
    assert_eq!(
        left.split_whitespace().nth(2),
        Some("1"),
        "the ICMP error must end the retransmissions: {left}"
    );
    Ok(())
}

#[test]
fn naptr_chooses_the_transport_and_a_refused_connection_leads_to_the_next_server() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let near = world.host()?;
    let far = world.host()?;
    let parties = parties(&near, &far)?;
    let port = parties[1].phone.address.port();
    let records = format!(
        "--host-record=pbx.example.net,{} \
         --naptr-record=example.net,10,10,S,SIP+D2S,,sctp.example.net \
         --naptr-record=example.net,20,10,S,SIP+D2T,,streams.example.net \
         --naptr-record=example.net,30,10,S,SIP+D2U,,datagrams.example.net \
         --srv-host=streams.example.net,pbx.example.net,5071,1 \
         --srv-host=streams.example.net,pbx.example.net,{port},2 \
         --srv-host=datagrams.example.net,pbx.example.net,{port},0",
        far.port.ipv4
    );
    let names = NameServer::start(&world, &records)?;
    let home = home_asking(&world, world.host()?, &names, "--next-hop sip:example.net")?;
    talk(&parties, &home)?;
    assert!(!far.namespace.run(&format!("ss -Htn state established sport = :{port}"))?.is_empty());
    Ok(())
}

#[test]
fn over_tls_the_next_hop_must_have_the_domains_name_and_finds_a_restarted_caller_at_its_contact()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let folder = tempfile::tempdir()?;
    let [near, far, ours, theirs] = [world.host()?, world.host()?, world.host()?, world.host()?];
    let certificates =
        Certificates::new(&format!("DNS:example.net,DNS:pbx.example.net,IP:{}", ours.port.ipv4))?;
    let [chain, key, authority] =
        ["chain.pem", "key.pem", "ca.pem"].map(|name| certificates.path(name));
    let tls = format!("--tls-certificate {chain} --tls-key {key} --tls-ca {authority}");
    let records = format!(
        "--host-record=pbx.example.net,{} --srv-host=_sips._tcp.example.net,pbx.example.net,5060 \
         --srv-host=_sips._tcp.example.com,pbx.example.net,5060",
        theirs.port.ipv4
    );
    let names = NameServer::start(&world, &records)?;
    let aliases = "--alias example.net example.com";
    let provider = home_asking(&world, theirs, &names, &format!("{tls} {aliases}"))?;
    let flags = format!(
        "{tls} --next-hop sips:example.net --state-dir {} --optimize-after never",
        folder.path().display()
    );
    let mut home = home_asking(&world, ours, &names, &flags)?;
    let parties = parties(&near, &far)?;
    talk(&parties, &home)?;

    // The connection that is open to this server is not verified for the other domain.
    let socket = near.namespace.udp((near.port.ipv4, 5080))?;
    let message = format!(
        "MESSAGE {} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1\r\nRoute: \
         <sips:example.com;lr>\r\nFrom: <sip:a@h>;tag=1\r\nTo: <sip:b@h>\r\nCall-ID: \
         other\r\nCSeq: 1 MESSAGE\r\n\r\n",
        parties[1].phone.uri,
        socket.local_addr()?
    );
    socket.send_to(message.as_bytes(), home.sip)?;
    home.server.wait_for_output("not valid for name \"example.com\"")?;

    let call = Call::start(&parties[0], home.sip, &parties[1].phone.uri, &parties[1], LOAD)?;
    call.wait_for(20)?;
    home.server.stop()?;
    home.server.restart()?;
    parties[1].phone.hang_up(call.sessions[1])?;
    parties[0].phone.ended()?;
    drop(provider);
    Ok(())
}

#[test]
fn a_next_hop_that_dns_does_not_know_is_named_in_the_log_and_its_calls_are_refused() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let near = world.host()?;
    let far = world.host()?;
    let names = NameServer::start(&world, "")?;
    let mut home = home_asking(&world, world.host()?, &names, "--next-hop sip:example.net")?;
    home.server.wait_for_output("no server for the next hop example.net")?;
    let [caller, callee] = parties(&near, &far)?;
    caller.phone.dial(&callee.phone.uri, home.sip, description(caller.address(), &[audio(4000)])?);
    expect_error(caller.phone.agreed(), "refused: 50");
    Ok(())
}

#[test]
fn an_agent_follows_naptr_to_its_proxy() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let home = world.home(world.host()?, "--domain example.org", "")?;
    let records = format!(
        "--host-record=as.example.org,{} \
         --naptr-record=example.org,10,10,S,SIP+D2T,,streams.example.org \
         --srv-host=streams.example.org,as.example.org,5099,1 \
         --srv-host=streams.example.org,as.example.org,5060,2",
        home.sip.ip()
    );
    let names = NameServer::start(&world, &records)?;
    let radios = world.radios()?;
    radios[0].host.set_name_server(names.host.port.ipv4)?;
    let alice = world.agent(radios, "sip:alice@example.org".parse()?, "--proxy example.org")?;
    assert!(alice.status()?.registered && alice.status()?.proxy == Some(home.sip));
    assert!(!alice.namespace.run("ss -Htn state established dport = :5060")?.is_empty());
    Ok(())
}
