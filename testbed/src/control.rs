//! A blocking client for the translator's control protocol.

use std::{
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
};

use anyhow::{Result, bail};
use serde_json::Value;
use sip_control::media::{Anchor, BindingId, LegSpec, MediaAddress, Protocol};
use translator_user::control::{BindingInfo, Reply, Request, Stats, VERSION};

use crate::{Home, Namespace, WAIT_TIMEOUT};

pub struct Control(BufReader<TcpStream>);

/// A leg that takes exactly this peer.
pub fn leg(peer: SocketAddr) -> LegSpec {
    LegSpec { remote: Some(MediaAddress::new(peer.ip(), peer.port())), ..LegSpec::default() }
}

impl Control {
    pub fn connect(namespace: &Namespace) -> Result<Self> {
        let stream = namespace.enter(|| Ok(TcpStream::connect(Home::CONTROL)?))?;
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Sends a line as it is, and returns the reply.
    pub fn exchange(&mut self, line: &str) -> Result<Value> {
        self.0.get_mut().write_all(format!("{line}\n").as_bytes())?;
        let mut reply = String::new();
        self.0.read_line(&mut reply)?;
        Ok(serde_json::from_str(&reply)?)
    }

    pub fn ask(&mut self, request: &Request) -> Result<Reply> {
        let mut message = serde_json::to_value(request)?;
        message["v"] = VERSION.into();
        let mut reply = self.exchange(&message.to_string())?;
        reply.as_object_mut().map(|fields| fields.remove("v"));
        match serde_json::from_value(reply)? {
            Reply::Error(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        }
    }

    pub fn create(&mut self, protocol: Protocol, a: LegSpec, b: LegSpec) -> Result<Anchor> {
        match self.ask(&Request::Create { protocol, label: String::new(), a, b, lease_ms: None })? {
            Reply::Created(anchor) => Ok(anchor),
            other => bail!("unexpected {other:?}"),
        }
    }

    pub fn set_leg_a(&mut self, binding: BindingId, a: LegSpec) -> Result<()> {
        self.ask(&Request::Update { binding, protocol: None, a: Some(a), b: None }).map(drop)
    }

    pub fn binding(&mut self, binding: BindingId) -> Result<BindingInfo> {
        match self.ask(&Request::Get { binding })? {
            Reply::Binding(info) => Ok(*info),
            other => bail!("unexpected {other:?}"),
        }
    }

    pub fn stats(&mut self) -> Result<Stats> {
        match self.ask(&Request::Stats {})? {
            Reply::Stats(stats) => Ok(stats),
            other => bail!("unexpected {other:?}"),
        }
    }
}
