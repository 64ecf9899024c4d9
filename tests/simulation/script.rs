//! One AS, and a test that plays everyone around it by hand.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::Duration,
};

use app_server::{Config, Server};
use sip_control::{
    flow::{Flow, Packet},
    media::LegSpec,
    message::{HeaderName, Headers, Message},
    time::Time,
};
use state_store::{Kind, Record};

use crate::translator::{Translator, remote};

pub const AS: &str = "10.0.0.1:5060";
pub const CALLER: &str = "10.1.0.1:5060";
pub const CALLEE: &str = "10.2.0.1:5060";
pub const MOVED: &str = "10.1.9.1:5060";
/// Outside the trusted network.
pub const STRANGER: &str = "192.0.2.1:5060";

pub struct Script {
    pub server: Server,
    pub translator: Translator,
    pub now: Time,
    sent: VecDeque<Sent>,
    branches: u32,
    store: Option<BTreeMap<String, Option<Record>>>,
}

/// A message from the AS.
#[derive(Debug)]
pub struct Sent {
    pub to: SocketAddr,
    pub text: String,
    pub headers: Headers,
}

/// One end of a dialog, as text.
#[derive(Clone)]
pub struct Party {
    pub address: &'static str,
    pub from: String,
    pub to: String,
    pub call_id: String,
    pub target: String,
    pub cseq: u32,
    pub contact_params: &'static str,
}

pub fn sdp(address: &str, media: &str) -> String {
    let ip = address.split(':').next().unwrap();
    format!(
        "v=0\r\no=- 7 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n{}\r\n",
        media.replace('\n', "\r\n")
    )
}

fn with_body(head: &str, extra: &str, body: &str) -> String {
    let kind = if body.starts_with("v=0") { "Content-Type: application/sdp\n" } else { "" };
    format!("{head}{extra}{kind}Content-Length: {}\n\n", body.len()).replace('\n', "\r\n") + body
}

impl Sent {
    pub fn header(&self, name: HeaderName) -> &str {
        self.headers.get(name).unwrap_or_else(|| panic!("no {name} in {}", self.text))
    }

    #[track_caller]
    pub fn has(&self, parts: &[&str]) -> &Self {
        parts
            .iter()
            .for_each(|part| assert!(self.text.contains(part), "no {part:?} in\n{}", self.text));
        self
    }

    #[track_caller]
    pub fn lacks(&self, part: &str) -> &Self {
        assert!(!self.text.contains(part), "{part:?} in\n{}", self.text);
        self
    }
}

impl Party {
    pub fn new(address: &'static str, user: &str, target: &str) -> Self {
        let from = format!("<sip:{user}@example.org>;tag={user}");
        let to = format!("<{target}>");
        Self {
            address,
            from,
            to,
            call_id: format!("{user}-{target}"),
            target: target.to_owned(),
            cseq: 0,
            contact_params: "",
        }
    }

    pub fn caller() -> Self {
        Self::new(CALLER, "alice", &format!("sip:bob@{CALLEE}"))
    }

    pub fn answering(invite: &Sent, tag: &str) -> Self {
        Self {
            from: format!("{};tag={tag}", invite.header(HeaderName::To)),
            to: invite.header(HeaderName::From).to_owned(),
            call_id: invite.header(HeaderName::CallId).to_owned(),
            ..Self::new(CALLEE, tag, &format!("sip:trim@{AS}"))
        }
    }

    pub fn request(&mut self, method: &str, branch: &str, extra: &str, body: &str) -> String {
        self.cseq += u32::from(method != "ACK");
        let Self { address, from, to, call_id, target, cseq, contact_params } = self;
        let head = format!(
            "{method} {target} SIP/2.0\nVia: SIP/2.0/UDP {address};branch=z9hG4bK{branch}\nFrom: \
             {from}\nTo: {to}\nCall-ID: {call_id}\nCSeq: {cseq} {method}\nContact: \
             <sip:{address}>{contact_params}\n"
        );
        with_body(&head, extra, body)
    }

    pub fn enter(&mut self, response: &Sent) {
        self.to = response.header(HeaderName::To).to_owned();
        self.target = format!("sip:trim@{AS}");
    }
}

impl Script {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config {
            domain: Some("example.org".parse().unwrap()),
            users: "alice:secret\nmallory:other".parse().unwrap(),
            trust: vec!["10.0.0.0/8".parse().unwrap()],
            ..Config::new(vec![AS.parse().unwrap()])
        };
        change(&mut config);
        Self {
            server: Server::new(config, [7; 32]),
            translator: Translator::anchor([10, 0, 0, 2].into()),
            now: Time::ZERO,
            sent: VecDeque::new(),
            branches: 0,
            store: None,
        }
    }

    pub fn collect(&mut self) {
        while let Some(request) = self.server.b2bua_mut().poll_media_request() {
            let reply = self.translator.apply_with(self.now, request.command, request.signalling);
            self.server.handle_media_reply(self.now, request.ticket, reply);
        }
        self.write_store(self.now);
        while let Some(Packet { flow, bytes }) = self.server.poll_transmit() {
            let text = String::from_utf8_lossy(&bytes).into_owned();
            let headers = Message::parse(bytes).map(|message| message.headers().clone());
            let to = flow.peer.address().unwrap_or(([0; 4], flow.peer.port).into());
            self.sent.push_back(Sent { to, text, headers: headers.unwrap_or_default() });
        }
    }

    pub fn send(&mut self, from: &str, bytes: impl Into<Vec<u8>>) {
        self.server.handle_packet(
            self.now,
            Packet {
                flow: Flow::udp(AS.parse().unwrap(), from.parse().unwrap()),
                bytes: bytes.into().into(),
            },
        );
        self.collect();
    }

    /// From now on the calls are stored, for [`Self::restart`].
    pub fn keep_store(&mut self) {
        self.server.keep_journal();
        self.store = Some(BTreeMap::new());
    }

    fn write_store(&mut self, horizon: Time) {
        let Some(store) = &mut self.store else { return };
        self.server.take_changes(horizon, |kind, name, record| {
            store.extend((kind == Kind::Call).then_some((name, record)));
        });
    }

    /// Stops the AS in good order, and starts one with the default configuration from its stored
    /// calls.
    pub fn restart(&mut self) {
        self.write_store(self.now + Duration::from_secs(60));
        self.server = Self::new().server;
        for record in self.store.take().expect("a store").values().flatten() {
            self.server.restore_call(self.now, record).unwrap();
        }
        self.collect();
    }

    pub fn wait(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(next) = self.server.poll_timeout().filter(|next| *next <= end) {
            self.now = next;
            self.server.handle_timeout(next);
            self.collect();
        }
        self.now = end;
    }

    /// Sends a request, with `extra` header lines, and returns its text.
    pub fn request(&mut self, party: &mut Party, method: &str, extra: &str, body: &str) -> String {
        self.branches += 1;
        let text = party.request(method, &self.branches.to_string(), extra, body);
        self.send(party.address, text.clone());
        text
    }

    /// Sends the CANCEL, or the ACK of a failure, that goes with an INVITE.
    pub fn follow_up(&mut self, from: &str, invite: &str, method: &str) {
        let head = invite.split("Contact:").next().unwrap().replace("INVITE", method);
        self.send(from, head + "\r\n");
    }

    pub fn respond(
        &mut self,
        party: &Party,
        request: &Sent,
        status: &str,
        extra: &str,
        body: &str,
    ) {
        let copied = [HeaderName::Via, HeaderName::From, HeaderName::CallId, HeaderName::CSeq]
            .map(|name| format!("{name}: {}\n", request.header(name)));
        let head = format!(
            "SIP/2.0 {status}\n{}To: {}\nContact: <sip:{}>{}\n",
            copied.concat(),
            party.from,
            party.address,
            party.contact_params
        );
        self.send(party.address, with_body(&head, extra, body));
    }

    /// The next message to `to`, which must start with `start`.
    #[track_caller]
    pub fn expect(&mut self, to: &str, start: &str) -> Sent {
        let at = self.sent.iter().position(|sent| sent.to == to.parse().unwrap());
        let sent = at
            .and_then(|at| self.sent.remove(at))
            .unwrap_or_else(|| panic!("no {start} to {to}, but {:#?}", self.sent));
        assert!(
            sent.text.trim_start_matches("SIP/2.0 ").starts_with(start),
            "expected {start}, not\n{}",
            sent.text
        );
        sent
    }

    pub fn drop_sent(&mut self, is_unwanted: impl Fn(&Sent) -> bool) {
        self.sent.retain(|sent| !is_unwanted(sent));
    }

    pub fn is_silent(&self) -> bool {
        self.sent.is_empty()
    }

    pub fn take_all(&mut self) -> Vec<Sent> {
        self.sent.drain(..).collect()
    }

    #[track_caller]
    pub fn expect_silence(&mut self) {
        assert!(self.sent.is_empty(), "{:#?}", self.sent);
    }

    /// Sets up an audio call from port 4000 to port 5000. With `trim`, both ends announce support.
    pub fn establish(&mut self, trim: bool) -> (Party, Party) {
        self.establish_with(trim, "", ["m=audio 4000 RTP/AVP 0", "m=audio 5000 RTP/AVP 0"])
    }

    /// `extra` are header lines for the 200.
    pub fn establish_with(
        &mut self,
        trim: bool,
        extra: &str,
        [offer, answer]: [&str; 2],
    ) -> (Party, Party) {
        let contact_params = if trim { ";+trim" } else { "" };
        let mut caller = Party { contact_params, ..Party::caller() };
        self.request(&mut caller, "INVITE", "", &sdp(CALLER, offer));
        let invite = self.expect(CALLEE, "INVITE");
        let callee = Party { contact_params, ..Party::answering(&invite, "bob") };
        self.respond(&callee, &invite, "200 OK", extra, &sdp(CALLEE, answer));
        caller.enter(&self.expect(CALLER, "200"));
        self.request(&mut caller, "ACK", "", "");
        self.expect(CALLEE, "ACK");
        (caller, callee)
    }

    pub fn legs(&self) -> [LegSpec; 2] {
        self.translator.bindings().into_values().next().expect("a binding")
    }

    /// The peers of every binding, as `a <-> b`.
    pub fn bindings(&self) -> Vec<String> {
        let peer = |leg: &LegSpec| remote(leg).map_or("-".to_owned(), |peer| peer.to_string());
        self.translator
            .bindings()
            .values()
            .map(|[a, b]| format!("{} <-> {}", peer(a), peer(b)))
            .collect()
    }

    #[track_caller]
    pub fn expect_nothing_left(&mut self) {
        self.wait(300_000);
        assert_eq!((self.translator.bindings().len(), self.server.b2bua().call_count()), (0, 0));
    }
}
