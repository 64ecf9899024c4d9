//! The proxies that the user named, and the addresses that DNS gives for them (RFC 3263, without NAPTR).

use std::{
    ffi::{CString, c_char, c_int},
    net::{SocketAddr, ToSocketAddrs},
    str::FromStr,
    time::Duration,
};

use simple_dns::{Packet, rdata::RData};
use sip_control::{flow::Transport, syntax::Host};
use tokio::sync::{mpsc, watch};

/// Most addresses that are tried for one proxy.
const MAX_ADDRESSES: usize = 8;
const REFRESH: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(2);
const CLASS_IN: c_int = 1;
const TYPE_SRV: c_int = 33;

#[link(name = "resolv")]
unsafe extern "C" {
    fn res_query(name: *const c_char, class: c_int, kind: c_int, answer: *mut u8, length: c_int) -> c_int;
}

/// Written as `[INTERFACE=]HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proxy {
    /// With none, it serves the interfaces that have no proxy of their own.
    pub interface: Option<String>,
    pub host: Host,
    pub port: Option<u16>,
}

#[derive(Debug, thiserror::Error)]
#[error("write a host and a port, such as 192.0.2.1:5060, [2001:db8::1]:5060 or wlan0=proxy.example.org")]
pub struct BadProxy;

impl FromStr for Proxy {
    type Err = BadProxy;

    fn from_str(text: &str) -> Result<Self, BadProxy> {
        let (interface, address) =
            text.split_once('=').map_or((None, text), |(name, rest)| (Some(name.trim().to_owned()), rest));
        let (host, port) = Host::parse_with_port(address).map_err(|_| BadProxy)?;
        Ok(Self { interface, host, port })
    }
}

/// Each proxy with its addresses, the preferred ones first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved(Vec<(Proxy, Vec<SocketAddr>)>);

impl Resolved {
    pub fn of_interface(&self, name: &str) -> impl Iterator<Item = SocketAddr> {
        let own = self.0.iter().find_map(|(proxy, _)| proxy.interface.as_ref().filter(|own| *own == name));
        self.0.iter().filter(move |(proxy, _)| proxy.interface.as_ref() == own).flat_map(|(_, found)| found).copied()
    }

    /// A certificate must name the proxy as the user wrote it, not as DNS went on (RFC 5922).
    pub fn names(&self) -> impl Iterator<Item = (SocketAddr, Host)> {
        self.0.iter().flat_map(|(proxy, found)| found.iter().map(|address| (*address, proxy.host.clone())))
    }
}

/// The targets of a name's SRV records, by priority, and by weight at random within one.
fn services(name: &str, transport: Transport) -> Option<Vec<(String, u16)>> {
    let service = match transport {
        Transport::Udp => "_sip._udp",
        Transport::Tcp => "_sip._tcp",
        Transport::Tls => "_sips._tcp",
    };
    let (question, mut answer) = (CString::new(format!("{service}.{name}")).ok()?, vec![0; 8192]);
    // SAFETY: the name ends in a zero, and the resolver writes at most the given length.
    let length =
        unsafe { res_query(question.as_ptr(), CLASS_IN, TYPE_SRV, answer.as_mut_ptr(), answer.len() as c_int) };
    let packet = Packet::parse(answer.get(..usize::try_from(length).ok()?)?).ok()?;
    let mut records: Vec<_> = packet
        .answers
        .iter()
        .filter_map(|record| if let RData::SRV(srv) = &record.rdata { Some(srv) } else { None })
        .collect();
    // The least of exponentially distributed waits falls on each record in proportion to its weight.
    records.sort_by_cached_key(|srv| {
        (srv.priority, (-rand::random::<f64>().ln() / (f64::from(srv.weight) + 0.01) * 1e9) as u64)
    });
    Some(records.iter().take(MAX_ADDRESSES).map(|srv| (srv.target.to_string(), srv.port)).collect())
}

fn look_up(name: &str, port: Option<u16>, transport: Transport) -> Vec<SocketAddr> {
    let published = if port.is_none() { services(name, transport).filter(|found| !found.is_empty()) } else { None };
    let targets = published.unwrap_or_else(|| vec![(name.to_owned(), port.unwrap_or(transport.default_port()))]);
    targets.iter().flat_map(|target| target.to_socket_addrs().into_iter().flatten()).take(MAX_ADDRESSES).collect()
}

/// Keeps the addresses up to date on a task of its own. A message on the sender makes it look again at once.
pub fn watch(proxies: Vec<Proxy>, transport: Transport) -> (watch::Receiver<Resolved>, mpsc::Sender<()>) {
    let literal =
        |proxy: &Proxy| proxy.host.ip().map(|ip| SocketAddr::new(ip, proxy.port.unwrap_or(transport.default_port())));
    let mut resolved =
        Resolved(proxies.into_iter().map(|proxy| (proxy.clone(), literal(&proxy).into_iter().collect())).collect());
    let ((sender, receiver), (nudge, mut nudged)) = (watch::channel(resolved.clone()), mpsc::channel(1));
    tokio::spawn(async move {
        let mut had_failed = false;
        loop {
            let mut has_failed = false;
            for at in 0..resolved.0.len() {
                let (Proxy { host: Host::Name(name), port, .. }, known) = resolved.0[at].clone() else { continue };
                // Not the runtime's blocking pool, which a stopping agent would have to wait for.
                let (reply, found) = tokio::sync::oneshot::channel();
                let question = name.clone();
                let _ = std::thread::Builder::new().spawn(move || reply.send(look_up(&question, port, transport)));
                let found = found.await.unwrap_or_default();
                if found.is_empty() && !had_failed {
                    tracing::warn!("the proxy {name} has no address in DNS; trying again");
                }
                has_failed |= found.is_empty();
                // Between networks DNS is away, and the last addresses are the best that there is.
                if found.iter().any(|address| !known.contains(address))
                    || !found.is_empty() && found.len() != known.len()
                {
                    resolved.0[at].1 = found;
                    sender.send_replace(resolved.clone());
                }
            }
            had_failed = has_failed;
            if tokio::time::timeout(if has_failed { RETRY } else { REFRESH }, nudged.recv()).await == Ok(None) {
                return;
            }
        }
    });
    (receiver, nudge)
}
