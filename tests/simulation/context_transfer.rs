//! An AS prepares its subscribers' moves, and hosts another AS's devices.

use std::{net::IpAddr, time::Duration};

use sip_control::{
    message_auth::Key,
    mih::{Kind, Message, Unverified},
    mobility::{self, Mac, Notice},
    sdp::Demand,
    time::Time,
};

use crate::script::{AS, CALLEE, CALLER, Party, Script};

const PARTNER: &str = "10.9.0.1:4551";
const OWN_POINT: Mac = Mac([1; 6]);
const PARTNERS_POINT: Mac = Mac([2; 6]);
/// The pool has two addresses, besides the network's and the gateway's.
const NETWORKS: &str = r#"
    agreement = [{ name = "friends", address = "10.9.0.1:4551", secret = "sixteen characters" }]
    [[network]]
    name = "own"
    prefix = "10.1.9.0/24"
    access-points = ["01:01:01:01:01:01"]
    pool = "10.1.9.0/30"
    gateway = "10.1.9.2"
    kbit = 200
    [[network]]
    name = "theirs"
    prefix = "10.8.0.0/24"
    access-points = ["02:02:02:02:02:02"]
    agreement = "friends"
"#;

fn script() -> Script {
    let mut script = Script::with(|config| {
        (config.networks, config.mih) = (NETWORKS.parse().unwrap(), "10.0.0.1:4551".parse().ok())
    });
    script.now = Time::ZERO + Duration::from_secs(1_800_000_000);
    script
}

fn ask(script: &mut Script, request: &Message, key: &Key) -> Option<Message> {
    script.wait(1);
    script.server.handle_mih(
        script.now,
        PARTNER.parse().unwrap(),
        &request.sign(key, script.now.into()),
    );
    script.server.poll_mih().and_then(|(_, bytes)| Unverified::read(&bytes)?.verify(key))
}

#[test]
fn a_visited_network_gives_a_partner_what_it_has_and_takes_back_what_is_not_used() {
    let mut script = script();
    let key = Key::of(&"sixteen characters".into());
    let commit = |node: &str, kbit| Message {
        node: Some(node.to_owned()),
        demand: Some(Demand { kbit, codecs: Vec::new() }),
        lifetime: Some(30),
        ..Message::request(Kind::NetworkCommit, "friends", "friends", vec![OWN_POINT])
    };
    assert_eq!(ask(&mut script, &commit("a", 80), &Key([0; 32])), None);
    let mut outcome = |node, kbit| {
        ask(&mut script, &commit(node, kbit), &key)
            .map(|response| response.lease.ok_or(response.refusal.unwrap_or_default()))
            .unwrap()
    };
    let first = outcome("a", 150).unwrap();
    assert_eq!(outcome("a", 150), Ok(first));
    assert_eq!(outcome("b", 80), Err("own has 50 kbit/s left, and 80 are needed".to_owned()));
    assert_ne!(outcome("b", 50).unwrap().address, first.address);
    assert_eq!(outcome("c", 0), Err("own has no free address".to_owned()));
    script.wait(29_000);
    assert_eq!(script.server.visitor_count(), 2);
    script.wait(1000);
    assert_eq!(
        (
            script.server.visitor_count(),
            script.server.b2bua().admission().loads().map(|(_, kbit)| kbit).sum()
        ),
        (0, 0_u64)
    );
}

fn tell(script: &mut Script, device: &mut Party, notice: &Notice, status: &str) {
    let head = format!("Event: {}\nContent-Type: {}\n", mobility::EVENT, mobility::CONTENT_TYPE);
    script.request(device, "NOTIFY", &head, &serde_json::to_string(notice).unwrap());
    script.expect(device.address, status);
}

fn hear(script: &mut Script, device: &Party) -> Notice {
    let notify = script.expect(device.address, "NOTIFY");
    script.respond(device, &notify, "200 OK", "", "");
    serde_json::from_str(notify.text.split_once("\r\n\r\n").unwrap().1).unwrap()
}

#[test]
fn a_home_passes_over_a_silent_partner_and_resumes_only_with_the_context_that_has_moved() {
    let mut script = script();
    let from = IpAddr::from([10, 1, 0, 1]);
    script.establish(false);
    let mut device = Party::new(CALLER, "alice", &format!("sip:trim@{AS}"));
    script.request(&mut device, "SUBSCRIBE", "Event: trim-mobility\n", "");
    device.enter(&script.expect(CALLER, "200"));
    let Notice::Ready { node, nonce, .. } = hear(&mut script, &device) else {
        panic!("it is not ready")
    };
    let key = mobility::subscription_key(None, &nonce);

    tell(
        &mut script,
        &mut device,
        &Notice::Moving { address: from, candidates: vec![Mac([7; 6])] },
        "200",
    );
    assert_eq!(
        hear(&mut script, &device),
        Notice::Refused { reason: "there is no roaming agreement".to_owned() }
    );
    tell(
        &mut script,
        &mut device,
        &Notice::Moving { address: from, candidates: vec![PARTNERS_POINT, OWN_POINT] },
        "200",
    );
    script.wait(1800);
    assert_eq!(
        std::iter::from_fn(|| script.server.poll_mih())
            .filter(|(to, _)| to.to_string() == PARTNER)
            .count(),
        3
    );
    let Notice::Target { access_point: OWN_POINT, lease, .. } = hear(&mut script, &device) else {
        panic!("no target")
    };
    let to = lease.address.addr();

    tell(&mut script, &mut device, &Notice::Pause { address: from }, "200");
    assert!(script.legs()[0].hold);
    device.address = format!("{to}:5060").leak();
    let resume = |key| Notice::Resume { from, to, proof: Some(mobility::proof(key, to)) };
    tell(&mut script, &mut device, &resume(&key), "403");
    assert_eq!(
        ask(&mut script, &Message::request(Kind::Commit, &node, "", vec![OWN_POINT]), &key)
            .unwrap()
            .refusal,
        None
    );
    tell(&mut script, &mut device, &resume(&Key([0; 32])), "403");
    assert!(script.legs()[0].hold);
    tell(&mut script, &mut device, &resume(&key), "200");
    assert_eq!(
        (script.legs()[0].hold, script.bindings()),
        (false, vec![format!("{to}:4000 <-> {}", CALLEE.replace("5060", "5000"))])
    );
    script.expect_silence();

    // Its place is renewed for as long as its subscription lasts.
    script.wait(590_000);
    assert_eq!(script.server.visitor_count(), 1);
    script.wait(10_000);
    assert_eq!(script.server.visitor_count(), 0);
}
