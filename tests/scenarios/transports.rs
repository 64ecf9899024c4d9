//! SIP over TLS, proxies found in DNS, and connections that misbehave.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::Result;
use testbed::{
    WAIT_TIMEOUT,
    call::{Call, Party},
    wait_until,
};
use translator_user::Attach;

use crate::{
    Basic, LOAD, share_machine,
    support::names::{Certificates, NameServer},
    world,
};

fn serving(certificates: &Certificates) -> String {
    let [chain, key, authority] =
        ["chain.pem", "key.pem", "ca.pem"].map(|name| certificates.path(name));
    format!("--tls-certificate {chain} --tls-key {key} --tls-ca {authority}")
}

#[test]
fn a_sips_call_takes_tls_on_every_hop_between_two_homes_and_is_never_sent_in_the_clear()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let certificates = Certificates::new("IP:10.1.0.2,IP:10.2.0.2")?;
    let hosts = [world.host()?, world.host()?];
    let homes = hosts.map(|host| {
        let flags = format!(
            "--sip {}:5061 --trust 10.1.0.2 10.2.0.2 {}",
            host.port.ipv4,
            serving(&certificates)
        );
        world.home(host, &flags, "").unwrap()
    });
    world.internet.router.run("nft add table ip clear")?;
    world
        .internet
        .router
        .run("nft add chain ip clear text { type filter hook forward priority 0 ; }")?;
    world.internet.router.run("nft add rule ip clear text ip saddr 10.1.0.2 th dport 5060 drop")?;
    let flags = format!("--transport tls --tls-ca {}", certificates.path("ca.pem"));
    let alice = world.device("alice", (homes[0].sip.ip(), 5061).into(), &flags)?;
    let bob = world.device("bob", (homes[1].sip.ip(), 5061).into(), &flags)?;
    let phones = [Party::on(&alice)?, Party::on(&bob)?];
    let target = "sips:bob@10.2.0.2".parse()?;
    let call = Call::start(&phones[0], alice.proxy(), &target, &phones[1], LOAD)?;
    homes.iter().try_for_each(|home| home.wait_until_optimized(true))?;
    bob.hand_over(&bob.cellular)?;
    call.wait_for(50)?;
    let session = call.sessions[1];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    phones[1].phone.hang_up(session)?;
    phones[0].phone.ended()?;

    let _over_udp = world.device("alice", homes[1].sip, "")?;
    let refusal =
        Call::start(&phones[1], bob.proxy(), &"sips:alice@10.2.0.2".parse()?, &phones[1], LOAD)
            .err()
            .unwrap();
    assert!(refusal.to_string().contains("sips: needs TLS"), "{refusal}");
    Ok(())
}

#[test]
fn srv_records_are_tried_in_turn_and_a_certificate_must_name_the_proxy_as_it_was_given()
-> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Auto)?;
    let certificates = Certificates::new("DNS:example.org")?;
    let home = world.home(
        world.host()?,
        &format!("--domain example.org {}", serving(&certificates)),
        "",
    )?;
    let records = format!(
        "--host-record=as.example.org,{} --srv-host=_sips._tcp.example.org,as.example.org,5099,1 \
         --srv-host=_sips._tcp.example.org,as.example.org,5060,2",
        home.sip.ip()
    );
    let names = NameServer::start(&world, &records)?;
    let flags = format!("--transport tls --tls-ca {}", certificates.path("ca.pem"));
    let [good, bad] = [world.radios()?, world.radios()?];
    [&good, &bad]
        .iter()
        .try_for_each(|radios| radios[0].host.set_name_server(names.host.port.ipv4))?;

    let arguments = "ue --user sip:bob@example.org --interface wlan0 --internal-address 10.255.0.1";
    let mut misnamed =
        world.daemon(&bad[0].host, &format!("{arguments} --proxy as.example.org:5060 {flags}"))?;
    misnamed.wait_for_output("not valid for name \"as.example.org\"")?;
    let alice = world.agent(
        good,
        "sip:alice@example.org".parse()?,
        &format!("--proxy example.org {flags}"),
    )?;
    assert!(alice.status()?.registered && alice.status()?.proxy == Some(home.sip));
    assert!(alice.agent.output().contains(":5099) does not answer"));
    Ok(())
}

#[test]
fn an_agent_whose_connection_breaks_makes_a_new_one_and_its_call_can_still_be_ended() -> Result<()>
{
    let _machine = share_machine();
    let setup = Basic::with(world(Attach::Auto)?, "", |world, home| {
        world.device_with("alice", home.sip, "--transport tcp", |wlan, _| {
            wlan.put_behind_nat().map(drop)
        })
    })?;
    let call = setup.call_in(LOAD)?;
    let router = &setup.world.internet.router;
    let connection = setup.alice.namespace.run("ss -Htn dport = :5060")?;
    let port = connection.split_whitespace().nth(3).unwrap().rsplit(':').next().unwrap();
    router.run("nft add table ip broken")?;
    router.run("nft add chain ip broken sip { type filter hook forward priority -1 ; }")?;
    router.run(&format!("nft add rule ip broken sip tcp sport {port} reject with tcp reset"))?;
    // The agent finds out with the next thing that it sends.
    setup.mobile.phone.dial(
        &"sip:nobody@10.2.0.2".parse()?,
        setup.alice.proxy(),
        testbed::phone::description(setup.alice.internal, &[])?,
    );
    wait_until("the agent to register anew", || Ok(setup.alice.status()?.handovers == 1))?;
    call.wait_for(50)?;
    let session = call.sessions[0];
    let report = call.finish()?;
    assert!(report.is_complete(), "{report}");
    setup.plain.phone.hang_up(session)?;
    wait_until("the BYE to arrive", || Ok(setup.alice.status()?.translator.unwrap().bindings == 0))
}

#[test]
fn oversized_endless_and_slow_input_is_refused_in_bounded_time_and_memory() -> Result<()> {
    let _machine = share_machine();
    let setup = Basic::new(Attach::Auto)?;
    let outside = &setup.far_host.namespace;
    let sip = setup.home.sip;
    let memory = setup.home.server.peak_memory()?;
    let connect = || {
        let stream = outside.enter(|| Ok(TcpStream::connect(sip)?))?;
        stream
            .set_read_timeout(Some(WAIT_TIMEOUT))
            .and(stream.set_write_timeout(Some(WAIT_TIMEOUT)))?;
        anyhow::Ok(stream)
    };
    let head = "OPTIONS sip:h SIP/2.0\r\nVia: SIP/2.0/TCP h\r\nFrom: <sip:a@h>\r\nTo: \
                <sip:h>\r\nCall-ID: c\r\nCSeq: 1 OPTIONS\r\n";
    let mut slow = connect()?;
    let began = Instant::now();
    slow.write_all(head.as_bytes())?;

    let mut oversized = connect()?;
    let mut answer = String::new();
    write!(oversized, "{head}Content-Length: 1000000000\r\n\r\n")?;
    oversized.read_to_string(&mut answer)?;
    assert!(answer.starts_with("SIP/2.0 513"), "{answer}");
    for filler in ["a", "X: y\r\n", " folded\r\n"] {
        let mut endless = connect()?;
        let chunk = filler.repeat(8192);
        endless.write_all(head.as_bytes())?;
        let taken = (0..10_000).take_while(|_| endless.write_all(chunk.as_bytes()).is_ok()).count();
        assert!(
            taken * chunk.len() < 16 << 20,
            "only socket buffers may have taken more than one message"
        );
    }
    // Others are served meanwhile, and a byte now and then buys no time.
    assert!(setup.call_out(LOAD)?.finish()?.is_complete());
    wait_until("the slow connection to be closed", || Ok(slow.write_all(b"a").is_err()))?;
    assert!(began.elapsed() < Duration::from_secs(15));
    assert!(setup.home.server.peak_memory()? < memory + (4 << 20));
    Ok(())
}
