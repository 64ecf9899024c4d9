//! Listings that are longer than a page, the rules in the API's description, and answers that
//! `trim ctl` gives up on.

use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, UdpSocket},
    time::Duration,
};

use anyhow::Result;
use app_server::api::Contact;
use context_server::model::Issued;
use serde_json::{Value, json};
use testbed::{Home, Namespace, World, wait_until};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{
        expect_error,
        http::{AS, CONTEXT, body, connect, get, metric, request, status},
    },
    trim, world,
};

/// A home network, and the socket of a peer that it trusts.
fn home_and_peer(world: &World) -> Result<(Home, UdpSocket)> {
    let far = world.host()?;
    let home = world.home(world.host()?, &format!("--trust {}", far.port.ipv4), "")?;
    Ok((home, far.namespace.udp((far.port.ipv4, 5060))?))
}

fn sip_request(method: &str, uri: &str, own: SocketAddr, number: usize) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{number}\r\nFrom: \
         <sip:carol@{own}>;tag=1\r\nTo: <{uri}>\r\nCall-ID: {number}\r\nCSeq: 1 \
         {method}\r\nContact: <sip:{number}@{own}>\r\n\r\n"
    )
}

#[test]
fn ctl_lists_all_of_more_than_ten_thousand_calls() -> Result<()> {
    const CALLS: usize = 10_100;
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let (home, peer) = home_and_peer(&world)?;
    let own = peer.local_addr()?;
    let mut ringing = BTreeSet::new();
    let mut buffer = [0; 4096];
    peer.set_read_timeout(Some(Duration::from_millis(500)))?;
    // The peer calls itself and lets it ring. An AS that is behind refuses some.
    for batch in 0..CALLS / 10 {
        let goal = CALLS.min(ringing.len() + 20);
        for number in (batch * 20..).take(goal - ringing.len()) {
            peer.send_to(
                sip_request("INVITE", &format!("sip:dave@{own}"), own, number).as_bytes(),
                home.sip,
            )?;
        }
        while ringing.len() < goal
            && let Ok(length) = peer.recv(&mut buffer)
        {
            let (start, headers) = str::from_utf8(&buffer[..length])?.split_once("\r\n").unwrap();
            if start.starts_with("INVITE") {
                peer.send_to(format!("SIP/2.0 100 Trying\r\n{headers}").as_bytes(), home.sip)?;
                ringing.extend(
                    headers.lines().find(|line| line.starts_with("Call-ID")).map(str::to_owned),
                );
            }
        }
    }
    let count = metric(&home.host.namespace, AS, "trim_calls")? as usize;
    let listed: BTreeSet<_> = home.calls()?.iter().map(|call| call.id).collect();
    assert!(count >= CALLS && listed.len() == count, "{} of {count}", listed.len());
    Ok(())
}

#[test]
fn a_page_of_calls_with_long_texts_ends_early() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let (home, peer) = home_and_peer(&world)?;
    let host = &home.host.namespace;
    let own = peer.local_addr()?;
    for number in 0..100 {
        let invite = sip_request("INVITE", &format!("sip:dave@{own}"), own, number);
        peer.send_to(
            invite.replace("Call-ID: ", &format!("Call-ID: {}", "x".repeat(50_000))).as_bytes(),
            home.sip,
        )?;
        wait_until("the call", || Ok(metric(host, AS, "trim_calls")? > number as u64))?;
    }
    let first: Vec<Value> = serde_json::from_str(body(&get(host, AS, "/v1/calls")?))?;
    assert!(first.len() < 100 && home.calls()?.len() == 100);
    Ok(())
}

#[test]
fn registrations_come_in_pages_and_ctl_says_when_there_are_more() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let (home, peer) = home_and_peer(&world)?;
    for number in 0..9 {
        let user = format!("sip:{}@{}", ["a%26b", "a%3Ab", "c"][number % 3], home.sip);
        let register = sip_request("REGISTER", &user, peer.local_addr()?, number);
        peer.send_to(register.as_bytes(), home.sip)?;
        peer.recv(&mut [0; 4096])?;
    }
    let host = &home.host.namespace;
    let mut next = Some("/v1/registrations?limit=2".to_owned());
    let mut contacts = Vec::new();
    while let Some(path) = next {
        let response = get(host, AS, &path)?;
        contacts.extend(
            serde_json::from_str::<Vec<Contact>>(body(&response))?
                .into_iter()
                .map(|one| one.contact),
        );
        next = response
            .lines()
            .find_map(|line| Some(line.strip_prefix("link: <")?.split_once('>')?.0.to_owned()));
    }
    assert_eq!((contacts.len(), BTreeSet::from_iter(&contacts).len()), (9, 9));
    for (limit, has_more) in [(8, true), (9, false), (20_000, false)] {
        let arguments = format!("ctl --api {} registrations --limit {limit}", Home::API);
        let output = host.command(trim()).args(arguments.split(' ')).output()?;
        assert_eq!(output.stdout.lines().count(), 1 + limit.min(9));
        assert_eq!(String::from_utf8_lossy(&output.stderr).contains("there are more"), has_more);
    }
    Ok(())
}

#[test]
fn ctl_lists_all_of_more_than_ten_thousand_tokens() -> Result<()> {
    const TOKENS: usize = 10_100;
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = Namespace::new()?;
    let _server = world.daemon(&host, "context")?;
    let stream = connect(&host, CONTEXT)?;
    let issue = "POST /v1/tokens HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}";
    let mut answers = BufReader::new(&stream).split(b'}');
    for _ in 0..TOKENS / 100 {
        (&stream).write_all(issue.repeat(100).as_bytes())?;
        answers.by_ref().take(100).try_for_each(|answer| answer.map(drop))?;
    }
    let tokens: Vec<Issued> =
        world.ctl(&host, &format!("--api 127.0.0.1:{CONTEXT} context tokens"))?;
    assert_eq!(
        (tokens.len(), BTreeSet::from_iter(tokens.iter().map(|token| &token.id)).len()),
        (TOKENS, TOKENS)
    );
    Ok(())
}

#[test]
fn the_description_states_the_limits_and_the_required_bodies_that_the_as_enforces() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let home = world.home(world.host()?, "", "")?;
    let host = &home.host.namespace;
    let description: Value = home.ctl("openapi")?;
    let mut limits = 0;
    for (path, operations) in description["paths"].as_object().unwrap() {
        let parameters = operations["get"]["parameters"].as_array().into_iter().flatten();
        for schema in parameters.filter(|one| one["name"] == "limit").map(|one| &one["schema"]) {
            let [least, most] =
                ["minimum", "maximum"].map(|bound| schema[bound].as_i64().expect(bound));
            for (limit, expected) in
                [(least - 1, "400"), (least, "200"), (most, "200"), (most + 1, "400")]
            {
                assert_eq!(
                    status(&get(host, AS, &format!("{path}?limit={limit}"))?),
                    expected,
                    "{path} {limit}"
                );
            }
            limits += 1;
        }
        if let Some(operation) = operations.get("post") {
            let path = path.replace("{id}", "7").replace("{address}", "127.0.0.1:8462");
            let response = request(host, AS, &format!("POST {path}"), "", "")?;
            assert_eq!(
                status(&response) == "400",
                operation["requestBody"]["required"] == true,
                "{path}"
            );
            assert!(operation["responses"].get(status(&response)).is_some(), "{path}: {response}");
        }
    }
    assert_eq!(limits, 5);
    let longest =
        description["components"]["schemas"]["NewBinding"]["properties"]["label"]["maxLength"]
            .as_u64();
    for (further, expected) in [(0, "200"), (1, "400")] {
        let label = "x".repeat(longest.unwrap() as usize + further);
        let new = json!({
            "protocol": "udp", "a": "192.0.2.1:4000", "b": "192.0.2.2:4000", "label": label,
        });
        assert_eq!(
            status(&request(host, AS, "POST /v1/bindings", "", &new.to_string())?),
            expected
        );
    }
    Ok(())
}

#[test]
fn ctl_gives_up_on_an_answer_without_end() -> Result<()> {
    let _machine = share_machine();
    let host = Namespace::new()?;
    let listener = host.enter(|| Ok(TcpListener::bind("127.0.0.1:8460")?))?;
    for (command, content, requests, cause) in [
        ("sessions", r#"{"sessions":[],"next":"1"}"#.to_owned(), 3, "does not end"),
        ("events", " ".repeat(2 << 20), 1, "an event has more than"),
        ("status", " ".repeat(65 << 20), 1, "larger than"),
    ] {
        let listener = listener.try_clone()?;
        let server = std::thread::spawn(move || {
            for mut stream in listener.incoming().take(requests).flatten() {
                let _ = stream.read(&mut [0; 4096]);
                let _ = write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{content}");
            }
        });
        expect_error(host.run(&format!("timeout 20 {} ctl {command}", trim().display())), cause);
        server.join().unwrap();
    }
    Ok(())
}
