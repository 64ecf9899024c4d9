//! Every daemon on one host, with every TCP listener that it has.

use anyhow::Result;
use testbed::{Home, Host, MemoryFile, Process, World};
use translator_user::Attach;

use super::{
    http::{AGENT, AS, CONTEXT},
    names::Certificates,
};
use crate::{trim, world};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http,
    Control,
    Sip,
}

#[derive(Clone, Copy, Debug)]
pub struct Listener {
    pub name: &'static str,
    pub port: u16,
    pub protocol: Protocol,
    pub has_tls: bool,
    /// Where its daemon answers health checks.
    pub health_port: u16,
}

const TRANSLATOR_METRICS: u16 = 9462;
const ROUTER_METRICS: u16 = 9464;
const SIP: u16 = 5070;
/// Each daemon's limit of descriptors. Its listeners share them out, and so are full soon.
pub const OPEN_FILES: usize = 400;

const fn http(name: &'static str, port: u16, has_tls: bool) -> Listener {
    Listener { name, port, protocol: Protocol::Http, has_tls, health_port: port }
}

pub const LISTENERS: [Listener; 7] = [
    http("the AS's API", AS, true),
    http("the agent's API", AGENT, true),
    http("the context server", CONTEXT, true),
    http("the translator's metrics", TRANSLATOR_METRICS, false),
    http("the access router's metrics", ROUTER_METRICS, false),
    Listener {
        name: "the control protocol",
        port: Home::CONTROL.port(),
        protocol: Protocol::Control,
        has_tls: true,
        health_port: TRANSLATOR_METRICS,
    },
    Listener { name: "SIP", port: SIP, protocol: Protocol::Sip, has_tls: true, health_port: AS },
];

pub struct Daemons {
    pub host: Host,
    pub translator: Process,
    pub context: Process,
    _others: [Process; 3],
    _files: (Certificates, MemoryFile),
    _world: World,
}

impl Daemons {
    pub fn start() -> Result<Self> {
        let world = world(Attach::Tc)?;
        let host = world.host()?;
        // The access router needs it.
        host.namespace.sysctl("ipv6/conf/all/forwarding", 1)?;
        let certificates = Certificates::new("IP:127.0.0.1")?;
        let users = World::users()?;
        let start = |arguments: String| {
            let mut command = host.namespace.command("prlimit");
            command
                .arg(format!("--nofile={OPEN_FILES}"))
                .arg(trim())
                .args(arguments.split_whitespace());
            Process::daemon(command)
        };
        let tls = certificates.serving();
        let own = host.port.ipv4;
        let control = Home::CONTROL;
        let translator = start(format!(
            "translator --interface eth0 --address {own} --listen {control} --metrics \
             127.0.0.1:{TRANSLATOR_METRICS} {tls}"
        ))?;
        let context = start(format!("context {tls}"))?;
        let others = [
            start(format!(
                "as --sip 127.0.0.1:{SIP} --translator {control} --api {} {tls}",
                Home::API
            ))?,
            start(format!(
                "ue --user sip:alice@{own} --proxy {own}:9 --interface eth0 --internal-address \
                 10.255.0.1 --ports 40000-40099 {tls}"
            ))?,
            start(format!(
                "access-router --interface eth0 --address {}/64 --users {} --metrics \
                 127.0.0.1:{ROUTER_METRICS}",
                host.port.ipv6,
                users.path()
            ))?,
        ];
        Ok(Self {
            host,
            translator,
            context,
            _others: others,
            _files: (certificates, users),
            _world: world,
        })
    }
}
