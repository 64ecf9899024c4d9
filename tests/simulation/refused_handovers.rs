//! An agent with two calls and its AS, and a network between them that refuses or delays what a
//! test names.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use app_server::Server;
use sip_control::{
    flow::{Flow, Packet, Peer, Transport},
    media::Access,
    message::{HeaderName, Message, Method, Request, Response, Status},
    time::{Time, earliest},
    user_agent::{Event, UserAgent},
};
use state_store::Record;
use testbed::phone::{audio, description, destination};
use ue_agent::{Agent, Command, CommandError, Link, Outcome, Output};

use crate::translator::{Ends, Translator};

const HOME: &str = "10.100.0.1:5060";
const PROXIES: [&str; 2] = ["10.101.0.1:5060", "10.101.0.2:5060"];
const CAROL: &str = "10.2.0.1:5060";
const INSIDE: &str = "10.255.0.1:5060";
const PHONE: &str = "10.255.0.1:5062";
const WLAN: &str = "192.0.2.1:5060";
const CELLULAR: &str = "198.51.100.1:5060";
const PORTS: [u16; 2] = [4000, 4002];

fn at(address: &str) -> SocketAddr {
    address.parse().unwrap()
}

enum Fate {
    Passes,
    Refused(u16),
    /// It arrives after so many seconds.
    Late(u64),
    Lost,
}

/// Decides on a request of the agent's, by the address that it comes from.
type Rule = Box<dyn FnMut(SocketAddr, &Request) -> Fate>;

struct Network {
    now: Time,
    server: Server,
    anchor: Translator,
    agent: Agent,
    translator: Translator,
    phone: UserAgent,
    carol: UserAgent,
    links: [Link; 2],
    /// For each call: where the phone sends its media.
    peers: Vec<SocketAddr>,
    rule: Rule,
    late: VecDeque<(Time, Packet)>,
}

fn server(password: &str) -> Server {
    let config = app_server::Config {
        users: format!("alice:{password}").parse().unwrap(),
        trust: vec!["10.0.0.0/8".parse().unwrap()],
        ..app_server::Config::new(vec![at(HOME)])
    };
    Server::new(config, [password.len() as u8; 32])
}

fn link(name: &str, own: &str, proxy: &str) -> Link {
    let access = Access { ifindex: 1, address: at(own).ip() };
    Link {
        name: name.to_owned(),
        access,
        sip: at(own),
        proxy: Peer::new(Transport::Udp, at(proxy)),
    }
}

fn refusal(request: &Request, code: u16) -> Response {
    use HeaderName::{CSeq, CallId, From, To, Via};
    let copied = request
        .headers
        .iter()
        .filter(|header| matches!(header.name(), Some(Via | From | To | CallId | CSeq)));
    Response { headers: copied.cloned().collect(), ..Response::new(Status::new(code).unwrap()) }
}

impl Network {
    /// With `has_core`, each link has a proxy of its own, so that a handover takes an INVITE with
    /// Replaces.
    fn new(has_core: bool) -> Self {
        let user: sip_control::syntax::Uri = format!("sip:alice@{HOME}").parse().unwrap();
        let config = crate::agent::config_for(user.clone());
        let proxies = if has_core { PROXIES } else { [HOME; 2] };
        let mut network = Self {
            now: Time::ZERO,
            server: server("secret"),
            anchor: Translator::anchor([10, 100, 0, 2].into()),
            agent: Agent::new(config, [1; 32]),
            translator: Translator::on_device(at(INSIDE).ip()),
            phone: UserAgent::new(user, [2; 32]),
            carol: UserAgent::new(format!("sip:carol@{CAROL}").parse().unwrap(), [3; 32]),
            links: [link("wlan0", WLAN, proxies[0]), link("cell0", CELLULAR, proxies[1])],
            peers: Vec::new(),
            rule: Box::new(|_, _| Fate::Passes),
            late: VecDeque::new(),
        };
        network.agent.set_links(network.now, network.links.to_vec());
        for port in PORTS {
            network.run_for(1);
            let offer = description(at(PHONE).ip(), &[audio(port)]).unwrap();
            let target = format!("sip:carol@{CAROL}").parse().unwrap();
            network.phone.call(network.now, target, Flow::udp(at(PHONE), at(INSIDE)), offer);
        }
        network.run_for(1);
        network.expect_media_over(WLAN);
        network
    }

    fn change_password(&mut self) {
        let mut next = server("another");
        for (user, entries) in self.server.registrar().by_user() {
            next.restore_user(user, Some(&Record::of(entries))).unwrap();
        }
        self.server.keep_journal();
        self.server.b2bua_mut().journal_all(self.now);
        self.server.take_changes(self.now, |_, _, call| {
            next.restore_call(self.now, &call.unwrap()).unwrap()
        });
        self.server = next;
    }

    fn deliver(&mut self, sent: Packet) {
        let packet = Packet { flow: sent.flow.reversed().unwrap(), ..sent };
        match packet.flow.local.to_string().as_str() {
            HOME => self.server.handle_packet(self.now, packet),
            CAROL => self.carol.handle_packet(self.now, packet),
            PHONE => self.phone.handle_packet(self.now, packet),
            INSIDE | WLAN | CELLULAR => self.agent.handle_packet(self.now, packet),
            _ => crate::proxy::forward(packet, at(HOME))
                .into_iter()
                .for_each(|packet| self.deliver(packet)),
        }
    }

    fn send_from_agent(&mut self, packet: Packet) {
        let request = match Message::parse(packet.bytes.clone()).unwrap() {
            Message::Request(request)
                if request.method != Method::Ack && packet.flow.local != at(INSIDE) =>
            {
                request
            }
            _ => return self.deliver(packet),
        };
        match (self.rule)(packet.flow.local, &request) {
            Fate::Passes => self.deliver(packet),
            Fate::Refused(code) => {
                self.agent.handle_packet(
                    self.now,
                    Packet { bytes: refusal(&request, code).to_bytes(), ..packet },
                );
            }
            Fate::Late(seconds) => {
                self.late.push_back((self.now + Duration::from_secs(seconds), packet))
            }
            Fate::Lost => {}
        }
    }

    /// Returns whether anything was left to do at this moment.
    fn step(&mut self) -> bool {
        if let Some(request) = self.server.b2bua_mut().poll_media_request() {
            let reply = self.anchor.apply_with(self.now, request.command, request.signalling);
            self.server.handle_media_reply(self.now, request.ticket, reply);
        } else if let Some((ticket, command)) = self.agent.poll_media() {
            self.agent.handle_media_reply(
                self.now,
                ticket,
                self.translator.apply(self.now, command),
            );
        } else if let Some(packet) = self.agent.poll_transmit() {
            self.send_from_agent(packet);
        } else if let Some(packet) = self
            .server
            .poll_transmit()
            .or_else(|| self.phone.poll_transmit())
            .or_else(|| self.carol.poll_transmit())
        {
            self.deliver(packet);
        } else if let Some((_, packet)) = self.late.pop_front_if(|(due, _)| *due <= self.now) {
            self.deliver(packet);
        } else if let Some(event) = self.carol.poll_event() {
            match event {
                Event::Offered { session, .. } => {
                    self.carol.answer(
                        self.now,
                        session,
                        description(at(CAROL).ip(), &[audio(5000)]).unwrap(),
                    );
                }
                Event::Agreed { .. } => {}
                other => panic!("the far end saw {other:?}"),
            }
        } else if let Some(event) = self.phone.poll_event() {
            let Event::Agreed { remote, .. } = event else { panic!("the phone saw {event:?}") };
            self.peers.push(destination(&remote, 0).unwrap());
        } else {
            return false;
        }
        true
    }

    /// Returns the outcome of the last command that has ended. The radio command takes one link
    /// down and the other up.
    fn run_for(&mut self, seconds: u64) -> Option<Result<Outcome, CommandError>> {
        let end = self.now + Duration::from_secs(seconds);
        let mut outcome = None;
        loop {
            while self.step() {}
            match self.agent.poll_output() {
                Some(Output::Done(_, done)) => outcome = Some(done),
                Some(Output::SwitchRadio { to, .. }) => {
                    self.agent.set_links(
                        self.now,
                        self.links.iter().filter(|link| link.name == to).cloned().collect(),
                    );
                    self.agent.radio_switched(self.now, Ok(()));
                }
                Some(other) => panic!("{other:?}"),
                None => {
                    let late = self.late.front().map(|(due, _)| *due);
                    let next =
                        earliest([self.server.poll_timeout(), self.agent.poll_timeout(), late]);
                    self.now = next.map_or(end, |next| next.clamp(self.now, end));
                    if next.is_none_or(|next| next > end) {
                        return outcome;
                    }
                    self.server.handle_timeout(self.now);
                    self.agent.handle_timeout(self.now);
                }
            }
        }
    }

    fn command(&mut self, command: Command, seconds: u64) -> Result<Outcome, CommandError> {
        self.agent.command(self.now, command);
        self.run_for(seconds).expect("the command to end")
    }

    /// Follows a packet of one call to the far end and back. Returns the address that it left the
    /// device from.
    #[track_caller]
    fn trace(&mut self, call: usize) -> SocketAddr {
        let own = SocketAddr::new(at(PHONE).ip(), PORTS[call]);
        let reply = |to: Ends| Ends { source: to.destination, destination: to.source };
        let sent = Ends { source: own, destination: self.peers[call] };
        let uplink = self.translator.forward(self.now, sent).unwrap();
        let onward = self.anchor.forward(self.now, uplink).unwrap();
        let downlink = self.anchor.forward(self.now, reply(onward)).unwrap();
        assert_eq!(onward.destination.ip(), at(CAROL).ip());
        assert_eq!(downlink.destination, uplink.source);
        assert_eq!(self.translator.forward(self.now, downlink).unwrap().destination, own);
        SocketAddr::new(uplink.source.ip(), 5060)
    }

    #[track_caller]
    fn expect_media_over(&mut self, link: &str) {
        assert_eq!([self.trace(0), self.trace(1)], [at(link); 2]);
        let status = self.agent.status();
        assert!(status.settled && status.address == Some(at(link).ip()), "{status:?}");
    }

    /// The command must fail with `cause`, and the calls must go on as before.
    #[track_caller]
    fn expect_to_stay(&mut self, command: Command, seconds: u64, cause: &str) {
        let error = self.command(command, seconds).expect_err(cause).to_string();
        assert!(error.contains(cause), "{error}");
        self.expect_media_over(WLAN);
        self.run_for(400);
        self.expect_media_over(WLAN);
    }
}

fn to_cellular() -> Command {
    Command::Handover("cell0".into())
}

fn announced() -> Command {
    Command::Announce(Some("cell0".into()))
}

#[test]
fn after_the_password_has_changed_no_kind_of_handover_moves_or_ends_a_call() {
    for command in [to_cellular(), announced(), Command::Announce(None)] {
        let mut network = Network::new(false);
        network.change_password();
        network.expect_to_stay(command, 1, "403");
    }
}

#[test]
fn a_register_or_an_invite_may_be_refused_with_any_status() {
    for code in [302, 400, 401, 403, 404, 407, 408, 480, 481, 486, 488, 491, 500, 503, 580, 603] {
        for (method, has_core) in
            [(Method::Register, false), (Method::Invite, false), (Method::Invite, true)]
        {
            let mut network = Network::new(has_core);
            let cause = if method == Method::Invite && code == 491 {
                "does not answer".into()
            } else {
                code.to_string()
            };
            network.rule = Box::new(move |from, request| {
                if from == at(CELLULAR) && request.method == method {
                    Fate::Refused(code)
                } else {
                    Fate::Passes
                }
            });
            network.expect_to_stay(to_cellular(), 40, &cause);
            assert_eq!(network.agent.status().handovers, 0, "after {code}");

            network.rule = Box::new(|_, _| Fate::Passes);
            network.command(to_cellular(), 1).unwrap();
            network.expect_media_over(CELLULAR);
        }
    }
}

#[test]
fn the_calls_stay_although_the_way_back_is_refused_too() {
    for (code, has_core) in [(403, false), (403, true), (500, false), (503, true)] {
        let mut network = Network::new(has_core);
        network.rule = Box::new(move |_, request| {
            if request.method == Method::Invite { Fate::Refused(code) } else { Fate::Passes }
        });
        network.expect_to_stay(to_cellular(), 5, &code.to_string());
    }
}

/// Refuses each INVITE but the first, or with `only_from` each one from there but the first.
fn refusing_the_second_call(only_from: Option<&'static str>) -> Rule {
    let mut is_first = true;
    Box::new(move |from, request| {
        let is_meant =
            request.method == Method::Invite && only_from.is_none_or(|only| from == at(only));
        if is_meant && !std::mem::take(&mut is_first) { Fate::Refused(403) } else { Fate::Passes }
    })
}

#[test]
fn when_one_call_is_refused_the_other_comes_back() {
    for has_core in [false, true] {
        let mut network = Network::new(has_core);
        network.rule = refusing_the_second_call(Some(CELLULAR));
        network.expect_to_stay(to_cellular(), 1, "403");
    }
}

#[test]
fn a_call_that_may_not_come_back_stays_on_the_new_link_until_that_goes() {
    let mut network = Network::new(false);
    network.rule = refusing_the_second_call(None);
    network.command(to_cellular(), 1).unwrap_err();
    assert_ne!(network.trace(0), network.trace(1));
    network.rule = Box::new(|_, _| Fate::Passes);
    network.agent.set_links(network.now, network.links[..1].to_vec());
    network.run_for(1);
    network.expect_media_over(WLAN);
}

#[test]
fn a_handover_that_is_answered_too_late_or_never_is_taken_back() {
    for (method, delay, has_core) in [
        (Method::Register, Some(7), false),
        (Method::Invite, Some(34), false),
        (Method::Invite, None, false),
        (Method::Invite, Some(34), true),
        (Method::Invite, None, true),
    ] {
        let mut network = Network::new(has_core);
        network.rule = Box::new(move |from, request| {
            if from == at(CELLULAR) && request.method == method {
                delay.map_or(Fate::Lost, Fate::Late)
            } else {
                Fate::Passes
            }
        });
        network.expect_to_stay(to_cellular(), 33, "cell0");
    }
}

#[test]
fn an_announcement_that_is_answered_too_late_holds_nothing() {
    let mut network = Network::new(false);
    network.rule =
        Box::new(
            |_, request| {
                if request.method == Method::Message { Fate::Late(10) } else { Fate::Passes }
            },
        );
    network.expect_to_stay(announced(), 9, "no answer");
}

#[test]
fn a_single_radio_is_switched_back_when_the_new_network_refuses_the_calls() {
    for code in [403, 488, 503] {
        let mut network = Network::new(false);
        network.agent.set_links(network.now, network.links[..1].to_vec());
        network.rule =
            Box::new(
                move |from, _| {
                    if from == at(CELLULAR) { Fate::Refused(code) } else { Fate::Passes }
                },
            );
        network.expect_to_stay(announced(), 5, &code.to_string());
    }
}
