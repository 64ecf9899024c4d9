//! The IETF's test messages (RFC 4475 and RFC 5118), from the folder that `SIP_CORPUS` names.

use std::path::Path;

use sip_control::{
    flow::{Flow, Packet},
    message::{Envelope, Message},
    time::Time,
    user_agent::UserAgent,
};

use crate::script::{AS, CALLER, STRANGER, Script};

fn parse(bytes: &[u8]) -> Result<(Message, Envelope), String> {
    let message = Message::parse(bytes.to_vec().into()).map_err(|rejected| rejected.to_string())?;
    Envelope::of(&message).map(|envelope| (message, envelope)).map_err(|error| error.to_string())
}

fn read(corpus: &Path, name: &str) -> Vec<u8> {
    std::fs::read(corpus.join(format!("rfc4475/{name}.dat"))).unwrap()
}

#[test]
#[cfg_attr(
    not(has_sip_corpus),
    ignore = "SIP_CORPUS does not name the folder with the IETF's test messages"
)]
fn each_torture_message_is_read_refused_or_answered_as_its_rfc_says() {
    let corpus = std::env::var_os("SIP_CORPUS").unwrap_or_default();
    let corpus = Path::new(&corpus);
    assert!(
        ["rfc4475", "rfc5118"].iter().all(|folder| corpus.join(folder).is_dir()),
        "SIP_CORPUS must be the full path of a folder with rfc4475/*.dat and rfc5118/*.dat, and \
         is {corpus:?}"
    );
    let checked = valid_messages_are_understood(corpus)
        + invalid_messages_are_refused(corpus)
        + the_rest_get_their_answers(corpus);
    assert_eq!(checked, std::fs::read_dir(corpus.join("rfc4475")).unwrap().count());

    for entry in std::fs::read_dir(corpus.join("rfc5118")).unwrap().flatten() {
        let is_bad = ["ipv6-bad.dat", "ipv6-bug-abnf-3-colons.dat"]
            .iter()
            .any(|name| entry.file_name() == *name);
        let outcome = parse(&std::fs::read(entry.path()).unwrap());
        assert_eq!(outcome.is_err(), is_bad, "{entry:?}: {:?}", outcome.err());
    }
}

fn valid_messages_are_understood(corpus: &Path) -> usize {
    // The target's host or the status, the Via's host, the hosts of From and To, and the CSeq's
    // number.
    let expected = [
        ("wsinv", "chair-dnrc.example.com 192.0.2.2 example.com chair-dnrc.example.com 9"),
        ("intmeth", "example.com host1.example.com example.com example.com 139122385"),
        ("esc01", "example.net host5.example.net example.net example.com 234234"),
        ("escnull", "example.com host5.example.com example.com example.com 14398234"),
        ("esc02", "registrar.example.com host.example.com example.com example.com 29344"),
        ("lwsdisp", "example.com funky.example.com example.com example.com 60"),
        ("longreq", "example.com sip33.example.com example.net example.com 3882340"),
        ("dblreq", "example.com 192.0.2.125 example.com example.com 8"),
        ("semiuri", "example.com 192.0.2.1 example.org example.com 8"),
        ("transports", "example.com t1.example.com example.com example.com 60"),
        ("mpart01", "example.org 127.0.0.1 example.com example.org 1"),
        ("unreason", "200 192.0.2.198 example.com example.edu 35"),
        ("noreason", "100 192.0.2.105 example.com example.edu 35"),
    ];
    for (name, summary) in expected {
        let bytes = read(corpus, name);
        let (message, Envelope { via, from, to, call_id, cseq }) =
            parse(&bytes).unwrap_or_else(|error| panic!("{name}: {error}"));
        assert!(bytes.trim_ascii_start().starts_with(&message.to_bytes()), "{name} changed");
        let start = match &message {
            Message::Request(request) => request.uri.host().unwrap().to_string(),
            Message::Response(response) => response.status.to_string(),
        };
        let [from, to] = [from, to].map(|party| party.uri.host().unwrap().to_string());
        assert_eq!(format!("{start} {} {from} {to} {}", via.host, cseq.number), summary, "{name}");
        let ends_a_line = String::from_utf8_lossy(&bytes).contains(&format!("{call_id}\r\n"));
        assert!(
            ends_a_line && (call_id.starts_with(name) || name == "mpart01"),
            "{name}: {call_id}"
        );
    }
    expected.len()
}

fn invalid_messages_are_refused(corpus: &Path) -> usize {
    let requests = "badinv01 clerr ncl scalar02 quotbal ltgtruri lwsruri lwsstart trws escruri \
                    regbadct badaspec badvers mismatch01 mismatch02";
    for name in requests.split(' ') {
        let mut script = Script::new();
        script.send(CALLER, read(corpus, name));
        let sent = script.take_all();
        let status = if name == "badvers" { "SIP/2.0 505" } else { "SIP/2.0 400" };
        assert!(
            sent.len() == 1
                && sent[0].text.starts_with(status)
                && sent[0].text.contains("Warning: "),
            "{name}: {sent:#?}"
        );
    }
    let responses = ["scalarlg", "bigcode"];
    let may_be_accepted = ["baddate", "baddn"];
    responses
        .iter()
        .for_each(|name| assert!(parse(&read(corpus, name)).is_err(), "{name} was accepted"));
    may_be_accepted
        .iter()
        .for_each(|name| assert!(parse(&read(corpus, name)).is_ok(), "{name} was refused"));
    requests.split(' ').count() + responses.len() + may_be_accepted.len()
}

/// The AS answers as a registrar or a proxy would. What only an endpoint can judge, it passes on to
/// one.
fn the_rest_get_their_answers(corpus: &Path) -> usize {
    let expected: [(&str, &[&str]); 17] = [
        ("insuf", &["SIP/2.0 400"]),
        ("multi01", &["SIP/2.0 400"]),
        ("mcl01", &["SIP/2.0 400"]),
        ("unkscm", &["SIP/2.0 416"]),
        ("novelsc", &["SIP/2.0 416"]),
        ("unksm2", &["SIP/2.0 400"]),
        ("bext01", &["SIP/2.0 420", "Unsupported: noProxiesSupportThis"]),
        ("regaut01", &["SIP/2.0 401"]),
        ("zeromf", &["SIP/2.0 483"]),
        ("cparam01", &["SIP/2.0 200", ">;unknownparam;expires="]),
        ("cparam02", &["SIP/2.0 200", ";unknownparam>;expires="]),
        ("regescrt", &["SIP/2.0 200", "?Route=%3C"]),
        ("bcast", &[]),
        ("badbranch", &["OPTIONS"]),
        ("inv2543", &["INVITE"]),
        ("invut", &["SIP/2.0 415", "Accept: application/sdp"]),
        ("sdp01", &["SIP/2.0 406"]),
    ];
    for (name, parts) in expected {
        let mut script = Script::new();
        script.send(if name == "regaut01" { STRANGER } else { CALLER }, read(corpus, name));
        let mut sent: String = script.take_all().into_iter().map(|sent| sent.text).collect();
        if ["invut", "sdp01"].contains(&name) {
            let mut endpoint = UserAgent::new("sip:user@example.com".parse().unwrap(), [0; 32]);
            let flow = Flow::udp(CALLER.parse().unwrap(), AS.parse().unwrap());
            endpoint.handle_packet(Time::ZERO, Packet { flow, bytes: sent.into() });
            sent = String::from_utf8_lossy(&endpoint.poll_transmit().unwrap().bytes).into_owned();
        }
        let starts_right = parts.first().map_or(sent.is_empty(), |start| sent.starts_with(start));
        assert!(starts_right && parts.iter().all(|part| sent.contains(part)), "{name}: {sent}");
    }
    expected.len()
}
