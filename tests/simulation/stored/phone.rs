//! A plain phone whose whole state is data, so that it can be stored beside a call.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use sip_control::{
    dialog::Dialog,
    flow::{Flow, Packet},
    message::{Envelope, HeaderName, Message, Method, Request, Response, Status},
    sdp::{CONTENT_TYPE, Sdp},
    syntax::NameAddr,
    time::Time,
    transaction::Inbound,
};
use testbed::phone::{description, destination};

const RTP_PORT: u16 = 4000;
const RINGING_TIME: Duration = Duration::from_secs(2);
const PRECONDITIONS: &str =
    "a=curr:qos local sendrecv\na=curr:qos remote none\na=des:qos mandatory local sendrecv";

/// What a phone sends before it answers.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub enum Ringing {
    #[default]
    Plain,
    /// Early media in two dialogs, as from behind a forking proxy.
    Forked,
    /// A reliable 183 with preconditions.
    Reliable,
    /// A 180, and then 486 in the place of the answer.
    Declining,
    /// A 180, and nothing more.
    Unattended,
}

/// What a phone's user could notice.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Noticed {
    pub rings: u32,
    /// Offers in a dialog that the phone has ended.
    pub late_offers: u32,
}

#[derive(Clone, Serialize, Deserialize)]
struct Call {
    dialog: Dialog,
    is_established: bool,
    sends_to: Option<SocketAddr>,
    /// The INVITE that rings, and when it is answered.
    unanswered: Option<(Packet, Time)>,
    /// Its INVITE had no offer.
    answers_in_ack: bool,
}

/// It has one call at most, and accepts whatever it is offered.
#[derive(Clone, Serialize, Deserialize)]
pub struct Phone {
    pub ringing: Ringing,
    user: NameAddr,
    flow: Flow,
    call: Option<Call>,
    /// The lines of its description that follow the media line.
    attributes: String,
    /// Requests without a final response, and 200s without an ACK.
    repeated: BTreeMap<String, Packet>,
    /// The last response to each request.
    responses: BTreeMap<String, Packet>,
    serial: u32,
    /// Its INVITEs that have had a provisional response, which ends their repeats.
    #[serde(skip)]
    proceeding: BTreeSet<String>,
    /// The INVITEs whose final response has had its ACK, and so is not given again.
    #[serde(skip)]
    acknowledged: BTreeSet<String>,
    #[serde(skip)]
    pub noticed: Noticed,
    #[serde(skip)]
    pub outbox: Vec<Packet>,
}

fn key(envelope: &Envelope, method: &Method) -> String {
    format!("{} {:?} {} {method}", envelope.call_id, envelope.from.tag(), envelope.cseq.number)
}

fn parse(packet: &Packet) -> (Message, Envelope) {
    let message = Message::parse(packet.bytes.clone()).unwrap();
    let envelope = Envelope::of(&message).unwrap();
    (message, envelope)
}

impl Call {
    fn new(dialog: Dialog) -> Self {
        Self {
            dialog,
            is_established: false,
            sends_to: None,
            unanswered: None,
            answers_in_ack: false,
        }
    }

    fn note_description(&mut self, body: &[u8]) {
        if body.starts_with(b"v=0") {
            self.sends_to = destination(&Sdp::parse(body.to_vec()).unwrap(), 0).ok();
        }
    }
}

impl Phone {
    pub fn new(user: &str, address: SocketAddr, proxy: SocketAddr) -> Self {
        Self {
            ringing: Ringing::Plain,
            user: user.parse().unwrap(),
            flow: Flow::udp(address, proxy),
            call: None,
            attributes: String::new(),
            repeated: BTreeMap::new(),
            responses: BTreeMap::new(),
            serial: 0,
            proceeding: BTreeSet::new(),
            acknowledged: BTreeSet::new(),
            noticed: Noticed::default(),
            outbox: Vec::new(),
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.flow.local
    }

    pub fn media_address(&self) -> SocketAddr {
        SocketAddr::new(self.flow.local.ip(), RTP_PORT)
    }

    pub fn has_call(&self) -> bool {
        self.call.is_some()
    }

    /// `None` unless it has an established call.
    pub fn sends_to(&self) -> Option<SocketAddr> {
        self.call.as_ref().filter(|call| call.is_established)?.sends_to
    }

    /// The requests that have had no final response, and the 200s that have had no ACK.
    pub fn open_transactions(&self) -> impl Iterator<Item = &String> {
        self.repeated.keys()
    }

    pub fn dial(&mut self, target: &str, headers: &[(HeaderName, &str)], has_offer: bool) {
        let target: NameAddr = target.parse().unwrap();
        let call_id = format!("{}-{}", self.flow.local.ip(), self.serial);
        let from = self.user.clone().with_param("tag", "caller");
        let dialog = Dialog::outgoing(call_id, from, target.clone(), target.uri, Vec::new());
        self.call = Some(Call { answers_in_ack: !has_offer, ..Call::new(dialog) });
        self.request(Method::Invite, headers, has_offer);
    }

    /// Offers a description with these attributes.
    pub fn offer(&mut self, method: Method, attributes: &str) {
        attributes.clone_into(&mut self.attributes);
        self.request(method, &[], true);
    }

    pub fn hang_up(&mut self) {
        self.request(Method::Bye, &[], false);
        self.call = None;
    }

    pub fn cancel(&mut self) {
        let (Message::Request(mut request), envelope) =
            parse(self.repeated.values().next().unwrap())
        else {
            panic!("no INVITE is open")
        };
        request.method = Method::Cancel;
        request.headers.set(HeaderName::CSeq, format!("{} CANCEL", envelope.cseq.number));
        self.transmit(request);
    }

    /// Sends a request in the call's dialog.
    pub fn request(
        &mut self,
        method: Method,
        headers: &[(HeaderName, &str)],
        has_description: bool,
    ) {
        let request = self.call.as_mut().unwrap().dialog.request(method);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.with(*name, value));
        self.send(request, has_description);
    }

    fn send(&mut self, mut request: Request, has_description: bool) {
        self.serial += 1;
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{}", self.flow.local, self.serial);
        request.headers.push_front(HeaderName::Via, via);
        request.headers.push(HeaderName::Contact, self.contact());
        if has_description {
            request = request.with_body(CONTENT_TYPE, self.description().bytes().clone());
        }
        self.transmit(request);
    }

    fn transmit(&mut self, request: Request) {
        let packet = Packet { flow: self.flow.clone(), bytes: request.to_bytes() };
        if request.method != Method::Ack {
            self.repeated.insert(key(&parse(&packet).1, &request.method), packet.clone());
        }
        self.outbox.push(packet);
    }

    fn contact(&self) -> NameAddr {
        self.flow.contact_uri(self.user.uri.user()).into()
    }

    fn description(&self) -> Sdp {
        let media = format!("m=audio {RTP_PORT} RTP/AVP 0\n{}", self.attributes);
        description(self.flow.local.ip(), &[media]).unwrap()
    }

    /// To be called once a second.
    pub fn tick(&mut self, now: Time) {
        let unheard = self.repeated.iter().filter(|(key, _)| !self.proceeding.contains(*key));
        self.outbox.extend(unheard.map(|(_, packet)| packet.clone()));
        let Some(call) = &mut self.call else { return };
        if let Some((invite, _)) = call.unanswered.take_if(|(_, at)| *at <= now) {
            call.is_established = true;
            if matches!(self.ringing, Ringing::Declining) {
                self.call = None;
                return self.respond(&invite, "callee", Response::new(Status::BUSY_HERE));
            }
            self.respond(&invite, "callee", self.described(Status::OK));
        }
    }

    pub fn handle_packet(&mut self, now: Time, packet: &Packet) {
        let flow = packet.flow.clone();
        match parse(packet) {
            (Message::Request(message), envelope) => {
                self.handle_request(now, packet, &Inbound { message, envelope, flow });
            }
            (Message::Response(message), envelope) => {
                self.handle_response(&Inbound { message, envelope, flow })
            }
        }
    }

    fn described(&self, status: Status) -> Response {
        Response::new(status).with_body(CONTENT_TYPE, self.description().bytes().clone())
    }

    fn respond(&mut self, to: &Packet, tag: &str, mut response: Response) {
        let (request, envelope) = parse(to);
        for name in [HeaderName::Via, HeaderName::From, HeaderName::CallId, HeaderName::CSeq] {
            request
                .headers()
                .named(name)
                .for_each(|header| response.headers.push(name, header.value()));
        }
        response.headers.push(
            HeaderName::To,
            envelope.to.clone().with_param("tag", envelope.to.tag().unwrap_or(tag)),
        );
        response.headers.push(HeaderName::Contact, self.contact());
        if let Some(timer) = request.headers().get(HeaderName::SessionExpires) {
            response.headers.push(HeaderName::SessionExpires, timer);
        }
        let packet = Packet { flow: to.flow.clone(), bytes: response.to_bytes() };
        let key = key(&envelope, &envelope.cseq.method);
        if envelope.cseq.method == Method::Invite && response.status.is_success() {
            self.repeated.insert(key.clone(), packet.clone());
        }
        self.responses.insert(key, packet.clone());
        self.outbox.push(packet);
    }

    fn ring(&mut self, now: Time, packet: &Packet, invite: &Inbound<Request>) {
        let mut call = Call::new(Dialog::incoming(invite, "callee"));
        call.note_description(&invite.message.body);
        let ringing_time =
            if matches!(self.ringing, Ringing::Unattended) { Duration::MAX } else { RINGING_TIME };
        call.unanswered = Some((packet.clone(), now + ringing_time));
        self.call = Some(call);
        self.noticed.rings += 1;
        let progress = Status::new(183).unwrap();
        match self.ringing {
            Ringing::Plain | Ringing::Declining | Ringing::Unattended => {
                self.respond(packet, "callee", Response::new(Status::new(180).unwrap()))
            }
            Ringing::Forked => {
                self.respond(packet, "callee", self.described(progress));
                self.respond(packet, "other", self.described(progress));
            }
            Ringing::Reliable => {
                PRECONDITIONS.clone_into(&mut self.attributes);
                let reliable = self
                    .described(progress)
                    .with(HeaderName::Require, "100rel")
                    .with(HeaderName::RSeq, 1);
                self.respond(packet, "callee", reliable);
            }
        }
    }

    fn handle_request(&mut self, now: Time, packet: &Packet, request: &Inbound<Request>) {
        let Inbound { message: Request { method, body, .. }, envelope, .. } = request;
        if self.acknowledged.contains(&key(envelope, method)) {
            return;
        }
        if let Some(response) = self.responses.get(&key(envelope, method)) {
            return self.outbox.push(response.clone());
        }
        if *method == Method::Invite && envelope.to.tag().is_none() {
            return self.ring(now, packet, request);
        }
        if *method == Method::Ack {
            self.repeated.remove(&key(envelope, &Method::Invite));
            self.acknowledged.insert(key(envelope, &Method::Invite));
        }
        let is_named = |call: &&mut Call| {
            call.dialog.matches(envelope)
                || *method == Method::Cancel && call.dialog.call_id == envelope.call_id
        };
        let Some(call) = self.call.as_mut().filter(is_named) else {
            self.noticed.late_offers += u32::from(method.refreshes_target());
            if *method != Method::Ack {
                self.respond(packet, "callee", Response::new(Status::DOES_NOT_EXIST));
            }
            return;
        };
        call.note_description(body);
        let response = match method.as_str() {
            "ACK" => return,
            "INVITE" | "UPDATE" => self.described(Status::OK),
            "CANCEL" if call.is_established => Response::new(Status::OK),
            "BYE" | "CANCEL" => {
                if let Some((invite, _)) = self.call.take().and_then(|call| call.unanswered) {
                    self.respond(&invite, "callee", Response::new(Status::REQUEST_TERMINATED));
                }
                Response::new(Status::OK)
            }
            "REFER" => Response::new(Status::new(202).unwrap()),
            _ => Response::new(Status::OK),
        };
        self.respond(packet, "callee", response);
        if method.as_str() == "REFER" {
            let notify = self.call.as_mut().unwrap().dialog.request(Method::notify());
            let notify = notify
                .with(HeaderName::Event, "refer")
                .with(HeaderName::SubscriptionState, "terminated");
            self.send(
                notify.with_body("message/sipfrag", "SIP/2.0 486 Busy Here\r\n".into()),
                false,
            );
        }
    }

    fn handle_response(&mut self, response: &Inbound<Response>) {
        let Inbound { message: Response { status, headers, body, .. }, envelope, .. } = response;
        let number = envelope.cseq.number;
        let method = &envelope.cseq.method;
        if *method == Method::Invite && !status.is_final() {
            self.proceeding.insert(key(envelope, method));
        }
        let request =
            if status.is_final() { self.repeated.remove(&key(envelope, method)) } else { None };
        if let Some(invite) =
            request.as_ref().filter(|_| *method == Method::Invite && status.is_failure())
        {
            self.call.take_if(|call| !call.is_established);
            return self.acknowledge_refusal(invite, envelope);
        }
        let Some(call) = self.call.as_mut().filter(|call| call.dialog.call_id == envelope.call_id)
        else {
            return;
        };
        call.note_description(body);
        let is_reliable =
            headers.get(HeaderName::RSeq).is_some() && call.dialog.remote.tag().is_none();
        if *method == Method::Invite && !call.is_established && (status.is_success() || is_reliable)
        {
            call.dialog.establish(response);
        }
        if *method == Method::Invite && status.is_success() {
            call.is_established = true;
            let ack = call.dialog.ack(number);
            let has_answer = call.answers_in_ack && number == 1;
            self.send(ack, has_answer);
        } else if is_reliable {
            let rack = format!("{} {number} INVITE", headers.get(HeaderName::RSeq).unwrap());
            self.request(Method::Prack, &[(HeaderName::RAck, &rack)], false);
        } else if *method == Method::Prack && request.is_some() {
            self.offer(Method::Update, PRECONDITIONS);
        }
    }

    fn acknowledge_refusal(&mut self, invite: &Packet, refusal: &Envelope) {
        let (Message::Request(mut ack), _) = parse(invite) else {
            panic!("an INVITE is a request")
        };
        ack.method = Method::Ack;
        ack.headers.set(HeaderName::CSeq, format!("{} ACK", refusal.cseq.number));
        ack.headers.set(HeaderName::To, &refusal.to);
        self.transmit(ack);
    }
}
