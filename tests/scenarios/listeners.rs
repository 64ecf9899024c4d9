//! What a client can cost each listener: size, time to send, time to read, and connections.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::json;
use sip_control::media::{LegSpec, Protocol as Carrier};
use socket2::SockRef;
use testbed::{
    control::{Control, leg},
    wait_until,
};
use translator_user::control::Request;

use crate::{
    own_machine, share_machine,
    support::{
        http::{AS, CONTEXT, connect, get, request, rest, status},
        listeners::{Daemons, LISTENERS, Listener, OPEN_FILES, Protocol},
    },
};

const STATS: &str = "{\"v\":1,\"op\":\"stats\"}\n";
/// The header of a TLS record, without the 512 bytes that it announces.
const HALF_A_HANDSHAKE: [u8; 5] = [22, 3, 1, 2, 0];
/// On a busy machine too. The time-outs that it must not wait for are ten times as long.
const AT_ONCE: Duration = Duration::from_secs(1);

/// The response repeats the padding.
fn sip_options(number: usize, padding: usize) -> String {
    format!(
        "OPTIONS sip:127.0.0.1 SIP/2.0\r\nVia: SIP/2.0/TCP \
         127.0.0.1;branch=z9hG4bK{number};x=x{}\r\nFrom: <sip:a@127.0.0.1>;tag=1\r\nTo: \
         <sip:127.0.0.1>\r\nCall-ID: {number}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n",
        "x".repeat(padding)
    )
}

fn ordinary_request(protocol: Protocol) -> String {
    match protocol {
        Protocol::Http => "GET /v1/none HTTP/1.1\r\n\r\n".to_owned(),
        Protocol::Control => STATS.to_owned(),
        Protocol::Sip => sip_options(0, 0),
    }
}

/// What a client sends before it falls silent and reads nothing.
fn stalls(listener: Listener) -> Vec<(&'static str, Vec<u8>)> {
    let request = ordinary_request(listener.protocol);
    let mut stalls = vec![("half a request", request[..10].into())];
    if listener.has_tls {
        stalls.push(("half a handshake", HALF_A_HANDSHAKE.into()));
    }
    match listener.protocol {
        Protocol::Http => stalls.extend([
            ("nothing", Vec::new()),
            ("half a second request", (request.clone() + "GET /").into()),
            (
                "half a body",
                "PUT /v1/users/alice/presence HTTP/1.1\r\nContent-Length: 9\r\n\r\n{".into(),
            ),
            (
                "half the chunks",
                "POST /v1/sessions HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n{\r\n".into(),
            ),
            ("unread answers", request.repeat(5000).into()),
        ]),
        Protocol::Control => stalls.push(("unread answers", request.repeat(2000).into())),
        Protocol::Sip => stalls.push((
            "unread answers",
            (0..150).flat_map(|n| sip_options(n, 60_000).into_bytes()).collect(),
        )),
    }
    stalls
}

/// By the daemon's own end, since a client that reads nothing never gets to its FIN.
fn is_open(daemons: &Daemons, stream: &TcpStream) -> Result<bool> {
    let server = stream.peer_addr().map_or(0, |peer| peer.port());
    let client = stream.local_addr()?.port();
    let established = format!("0100007F:{server:04X} 0100007F:{client:04X} 01 ");
    Ok(fs::read_to_string(format!("/proc/{}/net/tcp", daemons.context.id()))?
        .contains(&established))
}

#[test]
fn every_listener_ends_a_client_that_stalls_and_keeps_one_that_waits_for_news() -> Result<()> {
    let _machine = share_machine();
    let daemons = Daemons::start()?;
    let host = &daemons.host.namespace;
    let mut waiting = Vec::new();
    for (port, request) in [
        (AS, "GET /v1/events HTTP/1.1\r\n\r\n"),
        (CONTEXT, "GET /v1/users/alice/devices/tv/triggers HTTP/1.1\r\n\r\n"),
        (testbed::Home::CONTROL.port(), STATS),
    ] {
        waiting.push_mut(connect(host, port)?).write_all(request.as_bytes())?;
    }
    let mut stalled = Vec::new();
    for listener in LISTENERS {
        for (what, bytes) in stalls(listener) {
            let mut stream = connect(host, listener.port)?;
            SockRef::from(&stream).set_recv_buffer_size(4096)?;
            nix::sys::socket::setsockopt(
                &stream,
                nix::sys::socket::sockopt::SndBufForce,
                &(16 << 20),
            )?;
            stream.write_all(&bytes)?;
            stalled.push((format!("{} to end a client with {what}", listener.name), stream));
        }
    }
    for (what, stream) in &stalled {
        wait_until(what, || {
            // Reading that table takes milliseconds.
            std::thread::sleep(Duration::from_millis(50));
            Ok(!is_open(&daemons, stream)?)
        })?;
    }
    for stream in &waiting {
        assert!(is_open(&daemons, stream)?, "{stream:?}");
    }
    Ok(())
}

#[test]
fn every_listener_refuses_what_is_too_long_without_waiting_for_the_rest() -> Result<()> {
    let _machine = share_machine();
    let daemons = Daemons::start()?;
    let padding = "x".repeat(300_000);
    let post = "POST /v1/sessions HTTP/1.1\r\n";
    for listener in LISTENERS {
        let cases = match listener.protocol {
            Protocol::Http => vec![
                (format!("{post}X: {}", &padding[..40_000]), " 431 "),
                (format!("{post}Content-Length: 300000\r\n\r\n"), " 413 "),
                (format!("{post}Transfer-Encoding: chunked\r\n\r\nfffff\r\n{padding}"), " 413 "),
            ],
            Protocol::Control => vec![(padding.clone(), "at most 65536 bytes")],
            Protocol::Sip => {
                vec![(sip_options(0, 0).replace("Length: 0", "Length: 300000"), " 513 ")]
            }
        };
        for (request, refusal) in cases {
            let mut stream = connect(&daemons.host.namespace, listener.port)?;
            stream.write_all(request.as_bytes())?;
            let response = rest(stream)?;
            assert!(response.contains(refusal), "{}: {response}", listener.name);
        }
    }
    Ok(())
}

/// The start of the answer, or nothing if the connection is closed.
fn ask_at_once(daemons: &Daemons, port: u16, request: &str) -> Result<String> {
    let asked = Instant::now();
    let mut stream = connect(&daemons.host.namespace, port)?;
    let mut answer = [0; 1024];
    let length =
        stream.write_all(request.as_bytes()).and_then(|()| stream.read(&mut answer)).unwrap_or(0);
    assert!(asked.elapsed() < AT_ONCE, "port {port} took {:?}", asked.elapsed());
    Ok(String::from_utf8_lossy(&answer[..length]).into_owned())
}

#[test]
fn a_full_listener_refuses_at_once_and_its_daemon_still_answers_health_checks() -> Result<()> {
    let _machine = own_machine();
    let daemons = Daemons::start()?;
    for listener in LISTENERS {
        let Listener { name, port, protocol, health_port, .. } = listener;
        let crowd = daemons.host.namespace.enter(|| {
            (0..OPEN_FILES + 50)
                .map(|_| Ok(TcpStream::connect(("127.0.0.1", port))?))
                .collect::<Result<Vec<_>>>()
        })?;
        let request = ordinary_request(protocol);
        let is_refusal =
            |answer: &str| answer.contains("too many connections") || answer.is_empty();
        let answer = ask_at_once(&daemons, port, &request)?;
        assert!(
            is_refusal(&answer) && answer.is_empty() == (protocol == Protocol::Sip),
            "{name}: {answer}"
        );
        let health = ask_at_once(&daemons, health_port, "GET /healthz HTTP/1.1\r\n\r\n")?;
        assert!(
            health.ends_with("ok\n")
                || health.ends_with("not registered\n")
                || health.ends_with("usable\n"),
            "{name}: {health}"
        );
        drop(crowd);
        wait_until(&format!("{name} to serve again"), || {
            Ok(!is_refusal(&ask_at_once(&daemons, port, &request)?))
        })?;
    }
    Ok(())
}

#[test]
fn long_answers_that_nobody_reads_take_bounded_memory_and_short_ones_still_pass() -> Result<()> {
    let _machine = share_machine();
    let daemons = Daemons::start()?;
    let host = &daemons.host.namespace;
    let mut control = Control::connect(host)?;
    let name = "x".repeat(256);
    let end = LegSpec { subscriber: Some(name.clone()), ..leg("192.0.2.1:4000".parse()?) };
    let create = Request::Create {
        protocol: Carrier::Udp,
        label: name.clone(),
        a: end.clone(),
        b: end,
        lease_ms: None,
    };
    (0..1000).try_for_each(|_| control.ask(&create).map(drop))?;
    let device =
        json!({"links": vec![json!({"interface": name, "network": name, "type": name}); 64]})
            .to_string();
    for number in 0..64 {
        request(host, CONTEXT, &format!("PUT /v1/users/alice/devices/{number}"), "", &device)?;
    }
    for (daemon, port, long) in [
        (&daemons.context, CONTEXT, "GET /v1/users/alice HTTP/1.1\r\n\r\n".to_owned()),
        (
            &daemons.translator,
            testbed::Home::CONTROL.port(),
            "{\"v\":1,\"op\":\"list\"}\n".repeat(64),
        ),
    ] {
        let before = daemon.peak_memory()?;
        let mut unread = Vec::new();
        wait_until("a refusal", || {
            let stream = unread.push_mut(connect(host, port)?);
            stream.write_all(long.as_bytes())?;
            let mut start = [0; 400];
            let length = stream.peek(&mut start)?;
            let growth = daemon.peak_memory()? - before;
            assert!(growth < 64 << 20, "port {port} has taken {growth} bytes");
            Ok(String::from_utf8_lossy(&start[..length]).contains("too many long"))
        })?;
        assert_eq!(status(&get(host, CONTEXT, "/v1/users/bob")?), "200");
        assert_eq!(control.stats()?.bindings, 1000);
    }
    wait_until(
        "room for a listing",
        || Ok(status(&get(host, CONTEXT, "/v1/users/alice")?) == "200"),
    )
}
