//! A client for the `ng` protocol, which trim's translator and rtpengine both speak.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use sip_control::sdp::Sdp;
pub use translator_user::ng::Value;

use crate::{
    Namespace,
    phone::{audio, description, destination},
};

pub const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 2223);

pub struct Client(UdpSocket);

pub fn list(words: &str) -> Value {
    Value::List(words.split(',').map(Value::from).collect())
}

/// The description in a reply, or its error.
pub fn sdp_of(reply: &Value) -> Result<Sdp> {
    let text = reply.get("sdp").and_then(Value::text).with_context(|| format!("{reply:?}"))?;
    Ok(Sdp::parse(text.to_owned())?)
}

impl Client {
    pub fn connect(namespace: &Namespace) -> Result<Self> {
        let socket = namespace.udp((ADDRESS.ip(), 0))?;
        socket.connect(ADDRESS)?;
        Ok(Self(socket))
    }

    /// Sends a datagram as it is, and returns the reply.
    pub fn exchange(&self, datagram: &[u8]) -> Result<Vec<u8>> {
        let mut reply = vec![0; 1 << 16];
        self.0.send(datagram)?;
        let length = self.0.recv(&mut reply)?;
        reply.truncate(length);
        Ok(reply)
    }

    pub fn ask(&self, command: &str, call_id: &str, keys: &[(&str, Value)]) -> Result<Value> {
        let cookie = format!("{:016x} ", rand::random::<u64>());
        let mut datagram = cookie.clone().into_bytes();
        let own = [("command", command.into()), ("call-id", call_id.into())];
        Value::dictionary(own.into_iter().chain(keys.iter().cloned())).encode(&mut datagram);
        let reply = self.exchange(&datagram)?;
        Ok(Value::decode(
            reply.strip_prefix(cookie.as_bytes()).context("the cookie differs")?.to_vec().into(),
        )?)
    }

    /// An offer or an answer between these from- and to-tags. An empty tag is left out.
    pub fn describe(
        &self,
        command: &str,
        call_id: &str,
        tags: [&str; 2],
        sdp: &Sdp,
        keys: &[(&str, Value)],
    ) -> Result<Value> {
        let tags = ["from-tag", "to-tag"]
            .into_iter()
            .zip(tags)
            .filter(|(_, tag)| !tag.is_empty())
            .map(|(key, tag)| (key, tag.into()));
        let keys: Vec<_> = tags
            .chain([("sdp", Value::Bytes(sdp.bytes().clone()))])
            .chain(keys.iter().cloned())
            .collect();
        self.ask(command, call_id, &keys)
    }

    /// Sets up an audio call with these keys in its offer. Returns where each end must send.
    pub fn call(
        &self,
        call_id: &str,
        ends: [SocketAddr; 2],
        keys: &[(&str, Value)],
    ) -> Result<[SocketAddr; 2]> {
        let [offer, answer] = ends.map(|end| description(end.ip(), &[audio(end.port())]));
        let offer = sdp_of(&self.describe("offer", call_id, ["a", ""], &offer?, keys)?)?;
        let answer = sdp_of(&self.describe("answer", call_id, ["a", "b"], &answer?, &[])?)?;
        Ok([destination(&answer, 0)?, destination(&offer, 0)?])
    }
}
