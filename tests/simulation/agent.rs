//! One agent, and a test that plays its proxy and its phone.

use std::{net::SocketAddr, time::Duration};

use sip_control::{
    flow::{Flow, Packet, Peer, Transport},
    media::Access,
    message::{HeaderName, Message},
    time::Time,
};
use ue_agent::{Agent, Config, Link, Options};

use crate::{
    script::{Party, Sent, sdp},
    translator::{Translator, remote},
};

pub const PROXIES: [&str; 2] = ["10.3.0.1:5060", "10.3.0.2:5060"];
pub const WLAN: &str = "10.1.0.1:5060";
pub const CELLULAR: &str = "10.1.9.1:5060";
pub const PHONE: &str = "10.255.0.1:5062";
pub const INSIDE: &str = "10.255.0.1:5060";

pub fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

pub fn link(name: &str, own: &str, proxy: &str) -> Link {
    let access = Access { ifindex: 1, address: at(own).ip() };
    Link {
        name: name.to_owned(),
        access,
        sip: at(own),
        proxy: Peer::new(Transport::Udp, at(proxy)),
    }
}

pub struct Device {
    pub agent: Agent,
    translator: Translator,
    pub now: Time,
    /// With the flow that it took.
    sent: Vec<(Flow, Sent)>,
}

/// An agent with a password and two interfaces.
pub fn config_for(user: sip_control::syntax::Uri) -> Config {
    Config {
        user,
        password: Some("secret".into()),
        auth_name: None,
        interfaces: vec!["wlan0".into(), "cell0".into()],
        internal_address: at(INSIDE).ip(),
        registers: true,
        reserves: false,
        trust: Vec::new(),
        phone: None,
        instance: 1,
        device: None,
    }
}

impl Device {
    pub fn new(links: Vec<Link>) -> Self {
        Self::with(links, Options::default())
    }

    pub fn with(links: Vec<Link>, options: Options) -> Self {
        let config = config_for("sip:alice@example.org".parse().unwrap());
        let mut agent = Agent::with_options(config, options, [1; 32]);
        agent.set_links(Time::ZERO, links);
        Self {
            agent,
            translator: Translator::on_device(at(INSIDE).ip()),
            now: Time::ZERO,
            sent: Vec::new(),
        }
    }

    fn collect(&mut self) {
        while let Some((ticket, command)) = self.agent.poll_media() {
            self.agent.handle_media_reply(
                self.now,
                ticket,
                self.translator.apply(self.now, command),
            );
        }
        while let Some(Packet { flow, bytes }) = self.agent.poll_transmit() {
            let text = String::from_utf8_lossy(&bytes).into_owned();
            let to = flow.peer.address().unwrap();
            self.sent.push((
                flow,
                Sent { to, text, headers: Message::parse(bytes).unwrap().headers().clone() },
            ));
        }
    }

    /// Lets time pass until a message with this start goes to `to`, and drops those before it.
    #[track_caller]
    pub fn next(&mut self, to: &str, start: &str) -> (Flow, Sent) {
        let limit = self.now + Duration::from_secs(400);
        loop {
            self.collect();
            if let Some(found) = self
                .sent
                .iter()
                .position(|(_, sent)| sent.to == at(to) && sent.text.starts_with(start))
            {
                return self.sent.drain(..=found).next_back().unwrap();
            }
            self.now = self
                .agent
                .poll_timeout()
                .filter(|next| *next < limit)
                .unwrap_or_else(|| panic!("no {start} to {to}"));
            self.agent.handle_timeout(self.now);
        }
    }

    /// `seen` are the parameters that the proxy adds to the Via.
    pub fn respond(
        &mut self,
        (flow, request): &(Flow, Sent),
        status: &str,
        seen: &str,
        extra: &str,
        body: &str,
    ) {
        let copied = [HeaderName::From, HeaderName::CallId, HeaderName::CSeq]
            .map(|name| format!("{name}: {}\n", request.header(name)));
        let via = request.header(HeaderName::Via).replace(";rport", seen);
        let to = request.header(HeaderName::To).replace(";tag=far", "");
        let head = format!(
            "SIP/2.0 {status}\nVia: {via}\n{}To: {to};tag=far\n{extra}Content-Type: \
             application/sdp\n\n",
            copied.concat()
        );
        self.agent.handle_packet(
            self.now,
            Packet { flow: flow.clone(), bytes: (head.replace('\n', "\r\n") + body).into() },
        );
    }

    fn hear_phone(&mut self, phone: &mut Party, method: &str, body: &str) {
        let text = phone.request(method, &format!("{method}{}", phone.cseq), "", body);
        self.agent.handle_packet(
            self.now,
            Packet { flow: Flow::udp(at(INSIDE), at(PHONE)), bytes: text.into() },
        );
    }

    fn seconds(&self) -> u64 {
        (self.now - Time::ZERO).as_secs()
    }
}

#[test]
fn a_registration_is_refreshed_at_half_time_and_a_silent_proxy_is_left_for_the_next() {
    let mut device = Device::new(PROXIES.map(|proxy| link("wlan0", WLAN, proxy)).into());
    for (due, granted) in [(0, 120), (60, 90_000), (360, 60)] {
        let register = device.next(PROXIES[0], "REGISTER");
        assert_eq!(device.seconds(), due);
        device.respond(&register, "200 OK", "", &format!("Expires: {granted}\n"), "");
    }
    let register = device.next(PROXIES[1], "REGISTER");
    assert_eq!(device.seconds(), 390 + 32);
    device.respond(&register, "200 OK", "", "", "");
    device.next(PROXIES[1], "REGISTER");
    assert_eq!(device.seconds(), 422 + 300, "it stays with the proxy that works");
}

#[test]
fn behind_nat_the_flow_is_kept_open_and_a_new_mapping_makes_the_agent_register_again() {
    let seen = |port: u16| format!(";received=203.0.113.9;rport={port}");
    let mut device = Device::new(vec![link("wlan0", WLAN, PROXIES[0])]);
    let register = device.next(PROXIES[0], "REGISTER");
    device.respond(&register, "200 OK", &seen(1000), "", "");
    for (due, port) in [(25, 1000), (50, 2000)] {
        let ping = device.next(PROXIES[0], "OPTIONS sip:10.3.0.1:5060");
        assert_eq!(device.seconds(), due);
        device.respond(&ping, "403 Anything", &seen(port), "", "");
    }
    device.next(PROXIES[0], "REGISTER");
    assert_eq!(device.seconds(), 50);
}

#[test]
fn a_challenged_announcement_keeps_its_call_id_so_that_a_dispatcher_picks_the_same_server() {
    let mut device = Device::new(vec![link("wlan0", WLAN, PROXIES[0])]);
    let register = device.next(PROXIES[0], "REGISTER");
    device.respond(&register, "200 OK", "", "", "");
    device.agent.command(device.now, ue_agent::Command::Announce(None));
    let first = device.next(PROXIES[0], "MESSAGE");
    let challenge = "Proxy-Authenticate: Digest realm=\"example.org\", nonce=\"of-one-server\"\n";
    device.respond(&first, "407 Who Is It", "", challenge, "");
    let second = device.next(PROXIES[0], "MESSAGE").1;
    second.has(&["nonce=\"of-one-server\"", "CSeq: 2 MESSAGE"]);
    for name in [HeaderName::CallId, HeaderName::From] {
        assert_eq!(second.header(name), first.1.header(name));
    }
}

#[test]
fn the_address_changes_between_183_and_200_and_the_call_completes_on_the_new_one() {
    for next_proxy in PROXIES {
        let mut device =
            Device::new(vec![link("wlan0", WLAN, PROXIES[0]), link("cell0", CELLULAR, next_proxy)]);
        let core = "Service-Route: <sip:core;lr>\n";
        let dialog = "Record-Route: <sip:core;lr>\nContact: <sip:as>;trim\n";
        let register = device.next(PROXIES[0], "REGISTER");
        device.respond(&register, "200 OK", "", core, "");
        let mut phone = Party::new(PHONE, "alice", "tel:+15551234");
        let answer = sdp("10.0.0.2", "m=audio 10000 RTP/AVP 0");
        device.hear_phone(&mut phone, "INVITE", &sdp(PHONE, "m=audio 4000 RTP/AVP 0"));
        let invite = device.next(PROXIES[0], "INVITE tel:+15551234");
        device.respond(&invite, "183 Progress", "", dialog, &answer);

        device.agent.command(device.now, ue_agent::Command::Handover("cell0".into()));
        let register = device.next(next_proxy, "REGISTER");
        device.respond(&register, "200 OK", "", core, "");
        device.respond(&invite, "200 OK", "", dialog, &answer);
        phone.enter(&device.next(PHONE, "SIP/2.0 200").1);
        device.hear_phone(&mut phone, "ACK", "");
        device.next(PROXIES[0], "ACK");
        let handover = device.next(next_proxy, "INVITE");
        handover.1.has(&["c=IN IP4 10.1.9.1"]);
        assert_eq!(handover.1.text.contains("Replaces"), next_proxy != PROXIES[0]);

        // A request must not take a dialog that is being replaced.
        if next_proxy != PROXIES[0] {
            device.hear_phone(&mut phone, "INFO", "");
        }
        device.respond(&handover, "200 OK", "", dialog, &answer);
        device.collect();
        let legs = device.translator.bindings().into_values().next().unwrap();
        assert_eq!(
            (legs[1].access.unwrap().address, remote(&legs[1])),
            (at(CELLULAR).ip(), Some(at("10.0.0.2:10000")))
        );
        if next_proxy != PROXIES[0] {
            assert_eq!(
                device.next(next_proxy, "INFO").1.header(HeaderName::CallId),
                handover.1.header(HeaderName::CallId)
            );
        }
    }
}

#[test]
fn the_registrars_minimum_its_retry_after_and_the_time_of_our_own_contact_are_followed() {
    let mut device = Device::new(vec![link("wlan0", WLAN, PROXIES[0])]);
    let register = device.next(PROXIES[0], "REGISTER");
    device.respond(&register, "423 Interval Too Brief", "", "Min-Expires: 1800\n", "");
    let register = device.next(PROXIES[0], "REGISTER");
    assert_eq!((device.seconds(), register.1.header(HeaderName::Expires)), (0, "1800"));
    // This registrar keeps no instance, and lists another device first.
    let contacts =
        format!("Contact: <sip:alice@10.9.9.9>;expires=1700, <sip:alice@{WLAN}>;expires=100\n");
    device.respond(&register, "200 OK", "", &contacts, "");
    let register = device.next(PROXIES[0], "REGISTER");
    assert_eq!(device.seconds(), 50);
    device.respond(&register, "500 Busy", "", "Retry-After: 120 (maintenance)\n", "");
    device.next(PROXIES[0], "REGISTER");
    assert_eq!(device.seconds(), 170);
}

#[test]
fn a_proxy_that_gives_503_or_cannot_be_reached_is_left_for_the_next_at_once() {
    for is_reachable in [true, false] {
        let mut device = Device::new(PROXIES.map(|proxy| link("wlan0", WLAN, proxy)).into());
        let register = device.next(PROXIES[0], "REGISTER");
        if is_reachable {
            device.respond(&register, "503 Service Unavailable", "", "", "");
        } else {
            device.agent.handle_unreachable(device.now, &register.0);
        }
        device.next(PROXIES[1], "REGISTER");
        assert_eq!(device.seconds(), 0);
    }
}

#[test]
fn a_phones_register_that_requires_an_unknown_extension_gets_420() {
    let mut device = Device::new(Vec::new());
    let text = Party::new(PHONE, "alice", "sip:example.org").request(
        "REGISTER",
        "1",
        "Require: sec-agree\n",
        "",
    );
    device.agent.handle_packet(
        device.now,
        Packet { flow: Flow::udp(at(INSIDE), at(PHONE)), bytes: text.into() },
    );
    device.next(PHONE, "SIP/2.0 420").1.has(&["Unsupported: sec-agree"]);
}
