//! A plain SIP phone that knows nothing of trim.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
        mpsc,
    },
};

use anyhow::{Context, Result, bail, ensure};
use sip_control::{
    dialog::Dialog,
    flow::{Flow, Peer, Transport},
    message::{HeaderName, Method},
    sdp::Sdp,
    syntax::{Host, NameAddr, Uri},
    time::{Clock, Time},
    transport::{self, Sockets},
    user_agent::{Event, SessionId, UserAgent},
};

use crate::{Namespace, WAIT_TIMEOUT};

type Action = Box<dyn FnOnce(&mut UserAgent, Time) + Send>;
type EventHandler = Box<dyn FnMut(&Event, &mut UserAgent, Time) + Send>;

/// It runs on a thread of its own until it is dropped.
pub struct Phone {
    pub address: SocketAddr,
    pub uri: Uri,
    pub transport: Transport,
    actions: tokio::sync::mpsc::UnboundedSender<Action>,
    events: mpsc::Receiver<Event>,
    received: Arc<AtomicUsize>,
}

/// A description with these media sections, each a line or several.
pub fn description(address: IpAddr, sections: &[String]) -> Result<Sdp> {
    let connection = format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" });
    let media: String = sections
        .iter()
        .flat_map(|section| section.lines())
        .flat_map(|line| [line, "\r\n"])
        .collect();
    Ok(Sdp::parse(format!(
        "v=0\r\no=phone 1 1 {connection}\r\ns=-\r\nc={connection}\r\nt=0 0\r\n{media}"
    ))?)
}

pub fn audio(port: u16) -> String {
    format!("m=audio {port} RTP/AVP 0")
}

/// The media line of a new TCP connection. `role` is that of RFC 4145's `setup` attribute.
pub fn tcp_data(port: u16, role: &str) -> String {
    format!("m=application {port} TCP data\na=setup:{role}\na=connection:new")
}

/// Where a description says to send one media line.
pub fn destination(sdp: &Sdp, line: usize) -> Result<SocketAddr> {
    let media = sdp
        .media()
        .get(line)
        .and_then(|media| media.address)
        .context("the media line was refused")?;
    Ok(SocketAddr::new(media.address, media.port))
}

impl Phone {
    pub fn start(namespace: &Namespace, user: &str, address: SocketAddr) -> Result<Self> {
        Self::start_with(namespace, user, address, &[])
    }

    /// A phone that also listens at `later`, so that it can move its dialogs there.
    pub fn start_with(
        namespace: &Namespace,
        user: &str,
        address: SocketAddr,
        later: &[SocketAddr],
    ) -> Result<Self> {
        Self::start_with_handler(namespace, user, address, later, Box::new(|_, _, _| {}))
    }

    /// `on_event` sees each event first, on the phone's own thread.
    pub(crate) fn start_with_handler(
        namespace: &Namespace,
        user: &str,
        address: SocketAddr,
        later: &[SocketAddr],
        mut on_event: EventHandler,
    ) -> Result<Self> {
        let uri =
            Uri::sip(Some(user), &Host::Ip(address.ip()), Some(address.port()), Transport::Udp);
        let (runtime, mut sockets) = namespace.enter(|| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let mut sockets = Sockets::default();
            runtime.block_on(async {
                later
                    .iter()
                    .chain([&address])
                    .try_for_each(|own| sockets.listen(*own, None).map(drop))
            })?;
            Ok((runtime, sockets))
        })?;
        let (actions, mut todo) = tokio::sync::mpsc::unbounded_channel::<Action>();
        let (reports, events) = mpsc::channel();
        let received = Arc::new(AtomicUsize::new(0));
        let count = received.clone();
        let mut agent = UserAgent::new(uri.clone(), rand::random());
        let clock = Clock::start();
        let work = async move {
            loop {
                tokio::select! {
                    event = sockets.next() => if let transport::Event::Received(packet) = event {
                        count.fetch_add(1, Ordering::Relaxed);
                        agent.handle_packet(clock.now(), packet);
                    },
                    () = clock.sleep_until(agent.poll_timeout()) => {
                        agent.handle_timeout(clock.now());
                    }
                    action = todo.recv() => match action {
                        Some(action) => action(&mut agent, clock.now()),
                        None => return,
                    },
                }
                let mut events = Vec::new();
                while let Some(event) = agent.poll_event() {
                    on_event(&event, &mut agent, clock.now());
                    events.push(event);
                }
                std::iter::from_fn(|| agent.poll_transmit())
                    .for_each(|packet| sockets.send(packet));
                events.into_iter().for_each(|event| drop(reports.send(event)));
            }
        };
        namespace.enter(|| Ok(std::thread::spawn(move || runtime.block_on(work))))?;
        Ok(Self { address, uri, transport: Transport::Udp, actions, events, received })
    }

    /// Registers at a registrar that asks for no password.
    pub fn register(&self, namespace: &Namespace, registrar: SocketAddr) -> Result<()> {
        let socket = namespace.udp((self.address.ip(), 0))?;
        let own = NameAddr::from(self.uri.clone());
        let mut dialog = Dialog::outgoing(
            self.uri.to_string(),
            own.clone(),
            own.clone(),
            self.uri.clone(),
            Vec::new(),
        );
        let via =
            format!("SIP/2.0/UDP {};branch=z9hG4bK{}", socket.local_addr()?, rand::random::<u64>());
        let request = dialog
            .request(Method::Register)
            .with(HeaderName::Via, via)
            .with(HeaderName::Contact, own);
        socket.send_to(&request.to_bytes(), registrar)?;
        let mut reply = [0; 2048];
        let length = socket.recv(&mut reply)?;
        ensure!(
            reply.starts_with(b"SIP/2.0 200"),
            "not registered: {}",
            String::from_utf8_lossy(&reply[..length])
        );
        Ok(())
    }

    pub fn act(&self, action: impl FnOnce(&mut UserAgent, Time) + Send + 'static) {
        let _ = self.actions.send(Box::new(action));
    }

    pub fn next_event(&self) -> Result<Event> {
        self.events
            .recv_timeout(WAIT_TIMEOUT)
            .with_context(|| format!("{} waited in vain", self.uri))
    }

    /// SIP messages that have reached it.
    pub fn messages_received(&self) -> usize {
        self.received.load(Ordering::Relaxed)
    }

    pub fn dial(&self, target: &Uri, proxy: SocketAddr, offer: Sdp) {
        let target = target.clone();
        let flow = Flow { local: self.address, peer: Peer::new(self.transport, proxy) };
        self.act(move |agent, now| {
            agent.call(now, target, flow, offer);
        });
    }

    /// Waits for a call, answers it, and returns its offer.
    pub fn pick_up(&self, answer: Sdp) -> Result<(SessionId, Sdp)> {
        let session = match self.next_event()? {
            Event::Offered { session, .. } => session,
            other => bail!("{} expected a call, not {other:?}", self.uri),
        };
        self.act(move |agent, now| agent.answer(now, session, answer));
        self.agreed()
    }

    /// Waits for an offer and answer to complete, and returns the peer's description.
    pub fn agreed(&self) -> Result<(SessionId, Sdp)> {
        match self.next_event()? {
            Event::Agreed { session, remote } => Ok((session, remote)),
            Event::Ended { refusal: Some(response), .. }
            | Event::UpdateRefused { response, .. } => {
                bail!("refused: {}", response.describe())
            }
            other => bail!("{} expected an answer, not {other:?}", self.uri),
        }
    }

    pub fn hang_up(&self, session: SessionId) -> Result<()> {
        self.act(move |agent, now| agent.hang_up(now, session));
        self.ended()
    }

    pub fn ended(&self) -> Result<()> {
        match self.next_event()? {
            Event::Ended { .. } => Ok(()),
            other => bail!("{} expected the call to end, not {other:?}", self.uri),
        }
    }
}
