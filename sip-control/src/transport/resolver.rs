//! Asks DNS for the servers of a name: NAPTR, SRV, and then A and AAAA (RFC 3263 section 4).

use std::{
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, join_all},
    stream::FuturesUnordered,
};
use hickory_resolver::{
    TokioResolver,
    config::ServerOrderingStrategy,
    proto::rr::{
        Name, RData, RecordType,
        rdata::{NAPTR, SRV},
    },
};
use tokio::{sync::oneshot, time::timeout};

use crate::{
    flow::Transport,
    locate::{Answer, Query, Target},
};

/// For one try, and for one question. SIP cannot wait as long as `resolv.conf` allows.
const TRY_TIMEOUT: Duration = Duration::from_secs(2);
const QUESTION_TIMEOUT: Duration = Duration::from_secs(4);
/// Most NAPTR records that are followed, SRV records for all of them, and addresses of one family
/// for each of those.
const MAX_SERVICES: usize = 4;
const MAX_TARGETS: usize = 16;
const MAX_ADDRESSES: usize = 8;
/// The system's resolver does not say how long its answer holds.
const SYSTEM_TTL: u32 = 30;

/// The look-ups that are under way.
#[derive(Default)]
pub struct Lookups(FuturesUnordered<BoxFuture<'static, (Query, Answer)>>);

impl Lookups {
    /// Adds one. It proceeds while [`Self::next`] is awaited.
    pub fn start(&mut self, query: Query) {
        self.0.push(async move { (query.clone(), look_up(&query).await) }.boxed());
    }

    /// The next to end. Cancel safe.
    pub async fn next(&mut self) -> (Query, Answer) {
        match self.0.next().await {
            Some(ended) => ended,
            None => std::future::pending().await,
        }
    }
}

/// Asks the name servers that the host has now, and keeps nothing.
pub async fn look_up(query: &Query) -> Answer {
    let resolver = TokioResolver::builder_tokio().and_then(|mut builder| {
        let options = builder.options_mut();
        options.timeout = options.timeout.min(TRY_TIMEOUT);
        options.server_ordering_strategy = ServerOrderingStrategy::UserProvidedOrder;
        builder.build()
    });
    let resolver = resolver.inspect_err(|error| tracing::debug!(%error, "no name server")).ok();
    let lookup = Lookup { has_failed: resolver.is_none().into(), resolver, ttl: u32::MAX.into() };
    let records =
        if query.port.is_none() { lookup.service_records(query).await } else { Vec::new() };
    let mut targets = if records.is_empty() {
        vec![lookup.host(query).await]
    } else {
        join_all(records.iter().map(|record| lookup.target(record))).await
    };
    targets.retain(|target| !target.addresses.is_empty());
    Answer {
        targets,
        lifetime: Duration::from_secs(lookup.ttl.into_inner().into()),
        has_services: !records.is_empty(),
        is_complete: !lookup.has_failed.into_inner(),
    }
}

/// The name of some SRV records, and the transport that they are for.
struct Service {
    name: Name,
    transport: Transport,
}

impl Service {
    fn usual(domain: &str, transport: Transport) -> Option<Self> {
        let prefix = match transport {
            Transport::Udp => "_sip._udp",
            Transport::Tcp => "_sip._tcp",
            Transport::Tls => "_sips._tcp",
        };
        Some(Self { name: absolute(&format!("{prefix}.{domain}"))?, transport })
    }

    fn named_by(record: &NAPTR) -> Option<Self> {
        let transport = match &record.services.to_ascii_uppercase()[..] {
            b"SIP+D2U" => Transport::Udp,
            b"SIP+D2T" => Transport::Tcp,
            b"SIPS+D2T" => Transport::Tls,
            _ => return None,
        };
        record
            .flags
            .eq_ignore_ascii_case(b"s")
            .then(|| Self { name: record.replacement.clone(), transport })
    }
}

struct ServiceRecord {
    /// Its service's place, and then its own priority.
    priority: u32,
    transport: Transport,
    srv: SRV,
}

fn absolute(name: &str) -> Option<Name> {
    let mut name = Name::from_ascii(name).ok()?;
    name.set_fqdn(true);
    Some(name)
}

/// The questions for one query.
struct Lookup {
    resolver: Option<TokioResolver>,
    /// The least so far, in seconds.
    ttl: AtomicU32,
    has_failed: AtomicBool,
}

impl Lookup {
    async fn ask(&self, name: Option<Name>, kind: RecordType) -> Vec<RData> {
        let Some((resolver, name)) = self.resolver.as_ref().zip(name) else { return Vec::new() };
        let cause = match timeout(QUESTION_TIMEOUT, resolver.lookup(name.clone(), kind)).await {
            Ok(Ok(found)) => {
                found
                    .answers()
                    .iter()
                    .for_each(|record| _ = self.ttl.fetch_min(record.ttl, Relaxed));
                return found.answers().iter().map(|record| record.data.clone()).collect();
            }
            Ok(Err(error)) if error.is_no_records_found() => return Vec::new(),
            Ok(Err(error)) => error.to_string(),
            Err(late) => late.to_string(),
        };
        tracing::debug!(%name, %kind, cause, "no answer from DNS");
        self.has_failed.store(true, Relaxed);
        Vec::new()
    }

    /// The usual names are asked together with NAPTR, so that a name server that is away costs one
    /// timeout.
    async fn service_records(&self, query: &Query) -> Vec<ServiceRecord> {
        let transports = query
            .transport
            .map_or(vec![Transport::Udp, Transport::Tcp, Transport::Tls], |only| vec![only]);
        let usual = transports
            .into_iter()
            .filter_map(|transport| Service::usual(&query.name, transport))
            .collect();
        let by_naptr = async {
            let domain = absolute(&query.name).filter(|_| query.transport.is_none());
            self.records_of(self.services_of(domain).await).await
        };
        let (named, usual) = tokio::join!(by_naptr, self.records_of(usual));
        if named.is_empty() { usual } else { named }
    }

    async fn services_of(&self, domain: Option<Name>) -> Vec<Service> {
        let found = self.ask(domain, RecordType::NAPTR).await;
        let mut records: Vec<&NAPTR> = found
            .iter()
            .filter_map(|data| if let RData::NAPTR(record) = data { Some(record) } else { None })
            .collect();
        records.sort_by_key(|record| (record.order, record.preference));
        records.into_iter().filter_map(Service::named_by).take(MAX_SERVICES).collect()
    }

    async fn records_of(&self, services: Vec<Service>) -> Vec<ServiceRecord> {
        let found = join_all(
            services.iter().map(|service| self.ask(Some(service.name.clone()), RecordType::SRV)),
        )
        .await;
        let mut records = Vec::new();
        for ((service, found), place) in services.iter().zip(found).zip(0u32..) {
            for data in found {
                if let RData::SRV(srv) = data {
                    let priority = place << u16::BITS | u32::from(srv.priority);
                    records.push(ServiceRecord { priority, transport: service.transport, srv });
                }
            }
        }
        records.sort_by_key(|record| record.priority);
        records.truncate(MAX_TARGETS);
        records
    }

    async fn target(&self, record: &ServiceRecord) -> Target {
        let SRV { target, port, weight, .. } = &record.srv;
        // The target "." says that the domain has no such service.
        let addresses =
            self.addresses(Some(target.clone()).filter(|name| !name.is_root()), *port).await;
        Target::new(record.priority, *weight, record.transport, addresses)
    }

    async fn host(&self, query: &Query) -> Target {
        let transport = query.transport.unwrap_or(Transport::Udp);
        let port = query.port.unwrap_or(transport.default_port());
        let mut addresses = self.addresses(Name::from_ascii(&query.name).ok(), port).await;
        if addresses.is_empty() {
            addresses = ask_system(query.name.to_string(), port).await;
            self.ttl.fetch_min(SYSTEM_TTL, Relaxed);
        }
        Target::new(0, 0, transport, addresses)
    }

    async fn addresses(&self, name: Option<Name>, port: u16) -> Vec<SocketAddr> {
        let (v6, v4) =
            tokio::join!(self.ask(name.clone(), RecordType::AAAA), self.ask(name, RecordType::A));
        let of_family = |found: Vec<RData>| {
            found.into_iter().filter_map(|data| data.ip_addr()).take(MAX_ADDRESSES)
        };
        of_family(v6)
            .chain(of_family(v4))
            .map(|address: IpAddr| SocketAddr::new(address, port))
            .collect()
    }
}

/// For a name that only `nsswitch.conf` leads to, such as one of mDNS.
async fn ask_system(name: String, port: u16) -> Vec<SocketAddr> {
    // Not the runtime's blocking pool, which a stopping daemon would have to wait for.
    let (reply, found) = oneshot::channel();
    let ask = move || {
        reply.send(
            (name, port).to_socket_addrs().into_iter().flatten().take(2 * MAX_ADDRESSES).collect(),
        )
    };
    let _ = std::thread::Builder::new().spawn(ask);
    found.await.unwrap_or_default()
}
