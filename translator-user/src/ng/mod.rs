//! rtpengine's `ng` protocol, over the same bindings: `<cookie> <bencode>` in a datagram.

mod attributes;
mod bencode;
mod calls;
mod dialog;
mod filters;
mod flags;
mod report;
mod request;
mod shaping;
mod spelling;
mod text;
mod warnings;

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

pub use bencode::Value;
use bytes::Bytes;
use calls::Calls;
use ipnet::IpNet;
use request::Request;
use sip_control::{
    sdp::SdpError,
    time::{Clock, Time},
};
use state_store::{Kind, Store};
use tokio::net::UdpSocket;

use crate::{
    Error, Handle,
    control::{ErrorCode, Failure},
};

const MAX_DATAGRAM_LEN: usize = 65_507;
/// Longer than a proxy goes on repeating a command.
const REPLAY_TIME: Duration = Duration::from_secs(30);
/// Most bytes of replies that are kept for that.
const MAX_REPLAY_BYTES: usize = 64 << 20;
/// Most commands that are read ahead. With this many waiting, new calls are turned away.
const MAX_BACKLOG: usize = 1024;
const SOCKET_BUFFER: usize = 4 << 20;

/// The settings of an [`Adapter`].
#[derive(Clone, Debug)]
pub struct Config {
    /// The name of the network that each advertised address faces, for `direction`.
    pub networks: HashMap<IpAddr, String>,
    /// The most calls at once. Offers for further ones are refused.
    pub max_calls: usize,
    /// A call that should have media and has none for this long is deleted.
    pub timeout: Duration,
    /// Who may send commands. With none, whoever has an address that the internet does not route.
    pub trust: Vec<IpNet>,
}

/// Further settings of the adapter.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A branch whose offer has had no answer for this long is deleted.
    pub offer_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        // A proxy lets a phone ring for about three minutes (RFC 3261, timer C).
        Self { offer_timeout: Duration::from_secs(300) }
    }
}

impl Config {
    fn trusts(&self, sender: IpAddr) -> bool {
        match sender.to_canonical() {
            any if any.is_loopback() => true,
            any if !self.trust.is_empty() => {
                self.trust.iter().any(|network| network.contains(&any))
            }
            IpAddr::V4(v4) => v4.is_private() || v4.is_link_local() || v4.is_documentation(),
            IpAddr::V6(v6) => {
                v6.is_unique_local()
                    || v6.is_unicast_link_local()
                    || v6.segments()[..2] == [0x2001, 0xdb8]
            }
        }
    }
}

/// Kamailio turns to its next relay on exactly the words of `TooManyCalls` and `OutOfPorts`, and on
/// a load limit.
#[derive(Clone, Debug, thiserror::Error)]
enum Fault {
    #[error("Parallel session limit reached")]
    TooManyCalls,
    #[error("Ran out of ports")]
    OutOfPorts,
    #[error("the relay is overloaded")]
    Overloaded,
    #[error("Unknown call-id")]
    UnknownCall,
    #[error("Unknown dialogue: no offer came from this from-tag")]
    UnknownTag,
    #[error("the call has {} branches already", dialog::MAX_BRANCHES)]
    TooManyBranches,
    #[error("Unrecognized command {0:?}")]
    UnknownCommand(String),
    #[error("the message has no {0}")]
    Missing(&'static str),
    #[error("bad value for {0}")]
    BadValue(String),
    #[error("{what} is not supported, since trim only relays packets ({asked})")]
    Unsupported { what: &'static str, asked: String },
    #[error("a command may have {count} keys and flags, of {length} bytes each")]
    TooManyFlags { count: usize, length: usize },
    #[error("the reply does not fit a datagram")]
    ReplyTooLong,
    #[error(transparent)]
    Encoding(#[from] bencode::Malformed),
    #[error(transparent)]
    Sdp(#[from] SdpError),
    #[error("{0}")]
    Translator(String),
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(refusal) if refusal.code == ErrorCode::OutOfPorts => Self::OutOfPorts,
            Failure::Refused(refusal) if refusal.code == ErrorCode::Draining => Self::Overloaded,
            Failure::Refused(refusal) => Self::Translator(refusal.message),
            Failure::Unreachable => Self::Overloaded,
        }
    }
}

impl Fault {
    fn into_reply(self) -> Vec<(&'static str, Value)> {
        let (result, key) = if matches!(self, Self::Overloaded) {
            ("load limit", "message")
        } else {
            ("error", "error-reason")
        };
        vec![("result", result.into()), (key, self.to_string().as_str().into())]
    }
}

/// A command's sender and its cookie.
type Cookie = (IpAddr, Bytes);

/// The `ng` protocol without its socket: it takes datagrams, drives a translator, and gives
/// replies.
pub struct Adapter {
    calls: Calls,
    store: Option<Store>,
    replies: HashMap<Cookie, Bytes>,
    oldest_first: VecDeque<(Time, Cookie)>,
    reply_bytes: usize,
}

impl Adapter {
    /// Makes an adapter without calls, whose bindings `translator` will carry.
    pub fn new(config: Config, translator: Handle) -> Self {
        Self {
            calls: Calls::new(config, translator),
            store: None,
            replies: HashMap::new(),
            oldest_first: VecDeque::new(),
            reply_bytes: 0,
        }
    }

    /// Replaces the default options. Call it before [`Self::keep_in`].
    pub fn set_options(&mut self, options: Options) {
        self.calls.options = options;
    }

    /// Takes up the calls in `store`, and keeps it up to date from now on.
    pub fn keep_in(&mut self, store: Store) -> Result<(), Error> {
        store.load(Kind::Call, |call_id, call| self.calls.restore(call_id, call))?;
        self.store = Some(store);
        Ok(())
    }

    fn save(&mut self, call_id: &str) {
        if let Some(store) = &mut self.store {
            store.set(Kind::Call, call_id, self.calls.get(call_id));
        }
    }

    fn admits(&self, sender: IpAddr) -> bool {
        let is_trusted = self.calls.config.trusts(sender);
        if !is_trusted {
            tracing::debug!(%sender, "ng: ignored a sender that is not in --ng-trust");
        }
        is_trusted
    }

    /// This is the translator's thread, which must go on releasing packets while the disk is busy.
    async fn commit(&mut self) {
        let Some(store) = self.store.as_mut().filter(|store| store.has_pending()) else { return };
        while store.is_busy() {
            tokio::time::sleep(crate::engine::CHECKPOINT_POLL).await;
        }
        store.commit();
    }

    /// The reply to a datagram; `None` if its sender is not trusted, or it has no cookie to reply
    /// under.
    pub async fn handle(
        &mut self,
        now: Time,
        sender: IpAddr,
        datagram: Bytes,
        is_overloaded: bool,
    ) -> Option<Bytes> {
        if !self.admits(sender) {
            return None;
        }
        let length =
            datagram.iter().position(|byte| *byte == b' ').filter(|length| *length > 0)? + 1;
        self.forget_replies(now);
        if let Some(reply) = self.replies.get(&(sender, datagram.slice(..length))) {
            return Some(reply.clone());
        }
        let request = Value::decode(datagram.slice(length..))
            .map_err(Fault::from)
            .and_then(|message| Request::read(&message));
        let outcome = match &request {
            Ok(request) => self.calls.handle(now, request, is_overloaded).await,
            Err(fault) => Err(fault.clone()),
        };
        if let Ok(Request { command, call_id: Some(call_id), .. }) = &request
            && outcome.is_ok()
            && matches!(command.as_str(), "offer" | "answer" | "delete")
        {
            self.save(call_id);
            self.commit().await;
        }
        let encode = |outcome: Result<_, Fault>| {
            let mut reply = datagram[..length].to_vec();
            Value::dictionary(
                outcome
                    .inspect_err(|fault| tracing::debug!(%sender, %fault, "ng"))
                    .unwrap_or_else(Fault::into_reply),
            )
            .encode(&mut reply);
            Bytes::from(reply.into_boxed_slice())
        };
        let reply = Some(encode(outcome))
            .filter(|reply| reply.len() <= MAX_DATAGRAM_LEN)
            .unwrap_or_else(|| encode(Err(Fault::ReplyTooLong)));
        let cookie = (sender, reply.slice(..length));
        self.reply_bytes += cost(&reply);
        self.replies.insert(cookie.clone(), reply.clone());
        self.oldest_first.push_back((now, cookie));
        Some(reply)
    }

    fn forget_replies(&mut self, now: Time) {
        while let Some((_, cookie)) = self
            .oldest_first
            .pop_front_if(|(at, _)| now - *at >= REPLAY_TIME || self.reply_bytes > MAX_REPLAY_BYTES)
        {
            self.reply_bytes -= self.replies.remove(&cookie).as_ref().map_or(0, cost);
        }
    }

    /// When [`Self::handle_timeout`] must next be called.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.calls.poll_timeout()
    }

    /// Checks one call that is due: renews its bindings, or deletes it if it has timed out.
    pub async fn handle_timeout(&mut self, now: Time) {
        if let Some(call_id) = self.calls.handle_timeout(now).await {
            self.save(&call_id);
        }
        // It also tries again what the disk had no room for.
        self.commit().await;
    }
}

/// With its two entries in the tables.
fn cost(reply: &Bytes) -> usize {
    reply.len() + 200
}

/// Binds the UDP socket that [`serve`] reads commands from.
pub async fn listen(address: SocketAddr) -> Result<UdpSocket, Error> {
    let socket =
        UdpSocket::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
    // A smaller buffer only makes a proxy repeat itself in a burst.
    let _ = nix::sys::socket::setsockopt(
        &socket,
        nix::sys::socket::sockopt::RcvBufForce,
        &SOCKET_BUFFER,
    );
    Ok(socket)
}

/// Serves the protocol until it is dropped. Commands are carried out one at a time, in the order
/// that they came.
pub async fn serve(socket: UdpSocket, mut adapter: Adapter) {
    let clock = Clock::start();
    let mut buffer = vec![0; MAX_DATAGRAM_LEN];
    let mut backlog = VecDeque::new();
    loop {
        for _ in backlog.len()..MAX_BACKLOG {
            let Ok((length, sender)) = socket.try_recv_from(&mut buffer) else { break };
            // A stranger's datagrams take no room, and so cannot make the relay turn calls away.
            if adapter.admits(sender.ip()) {
                backlog.push_back((sender, Bytes::copy_from_slice(&buffer[..length])));
            }
            // The thread has other work, which a flood must not keep waiting.
            tokio::task::coop::consume_budget().await;
        }
        adapter.handle_timeout(clock.now()).await;
        let is_overloaded = backlog.len() == MAX_BACKLOG;
        if let Some((sender, datagram)) = backlog.pop_front() {
            if let Some(reply) =
                adapter.handle(clock.now(), sender.ip(), datagram, is_overloaded).await
            {
                let _ = socket.send_to(&reply, sender).await;
            }
            continue;
        }
        tokio::select! {
            _ = socket.readable() => {}
            () = clock.sleep_until(adapter.poll_timeout()) => {}
        }
    }
}
