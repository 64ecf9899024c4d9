//! Hosts that run trim's daemons, and a ready-made arrangement of them.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use sip_control::{b2bua::CallSummary, syntax::Uri};
use translator_user::{Attach, control::Stats};
use ue_agent::{HandoverReport, api::Status};

use crate::{Internet, MemoryFile, Namespace, Port, Process, control::Control, wait_until};

/// Of every user.
pub const PASSWORD: &str = "correct horse";

/// A namespace with one link.
pub struct Host {
    pub namespace: Namespace,
    pub port: Port,
}

/// A home network: a translator and an AS on one host, for the users alice and bob.
pub struct Home {
    pub host: Host,
    pub translator: Process,
    pub server: Process,
    pub sip: SocketAddr,
    trim: PathBuf,
    _users: MemoryFile,
}

/// A device with two radios and the agent.
pub struct Device {
    pub namespace: Namespace,
    pub wlan: Port,
    pub cellular: Port,
    pub agent: Process,
    pub user: Uri,
    pub internal: IpAddr,
    trim: PathBuf,
    _radio: MemoryFile,
    outage: MemoryFile,
}

/// Makes hosts on one internet.
pub struct World {
    pub internet: Internet,
    trim: PathBuf,
    /// For the home networks made from now on.
    pub attach: Attach,
    /// Whether the hosts made from now on speak IPv6.
    pub ipv6: bool,
}

fn ctl<T: DeserializeOwned>(trim: &Path, namespace: &Namespace, arguments: &str) -> Result<T> {
    let output = namespace
        .command(trim)
        .args(["ctl", "--json"])
        .args(arguments.split_whitespace())
        .output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    serde_json::from_slice(&output.stdout)
        .with_context(|| format!("cannot read the answer to `trim ctl {arguments}`"))
}

impl World {
    /// `trim` is the path of the binary.
    pub fn new(trim: &Path, attach: Attach) -> Result<Self> {
        Ok(Self { internet: Internet::new()?, trim: trim.to_owned(), attach, ipv6: false })
    }

    pub fn address(&self, port: &Port) -> IpAddr {
        if self.ipv6 { port.ipv6 } else { port.ipv4 }
    }

    pub(crate) fn internal_address(&self) -> IpAddr {
        if self.ipv6 {
            [0xfd00_u16, 0xffff, 0, 0, 0, 0, 0, 1].into()
        } else {
            Ipv4Addr::new(10, 255, 0, 1).into()
        }
    }

    pub fn host(&self) -> Result<Host> {
        let namespace = Namespace::new()?;
        Ok(Host { port: self.internet.connect(&namespace, "eth0")?, namespace })
    }

    /// Starts a daemon from words split at spaces, and waits until it is ready.
    pub fn daemon(&self, namespace: &Namespace, arguments: &str) -> Result<Process> {
        let mut command = namespace.command(&self.trim);
        command.env("TRIM_PASSWORD", PASSWORD).args(arguments.split_whitespace());
        Process::daemon(command)
    }

    /// Runs `trim ctl --json` in a namespace.
    pub fn ctl<T: DeserializeOwned>(&self, namespace: &Namespace, arguments: &str) -> Result<T> {
        ctl(&self.trim, namespace, arguments)
    }

    /// For an AS's `--users`: alice and bob, with the password that agents have.
    pub fn users() -> Result<MemoryFile> {
        MemoryFile::new(format!("alice:{PASSWORD}\nbob:{PASSWORD}\n"))
    }

    /// A translator with both of the host's addresses, controlled at [`Home::CONTROL`].
    pub fn translator(&self, host: &Host, flags: &str) -> Result<Process> {
        let attach = format!("{:?}", self.attach).to_lowercase();
        if self.attach == Attach::Xdp {
            host.port.prepare_for_xdp()?;
            host.port.keep_order()?;
        }
        let Port { name, ipv4, ipv6, .. } = &host.port;
        self.daemon(
            &host.namespace,
            &format!(
                "translator --interface {name} --address {ipv4} {ipv6} --listen {} --attach \
                 {attach} {flags}",
                Home::CONTROL
            ),
        )
    }

    pub fn home(&self, host: Host, server_flags: &str, translator_flags: &str) -> Result<Home> {
        let translator = self.translator(&host, translator_flags)?;
        let users = Self::users()?;
        let sip = SocketAddr::new(self.address(&host.port), 5060);
        let arguments = format!(
            "as --sip {sip} --translator {} --api {} --users {} {server_flags}",
            Home::CONTROL,
            Home::API,
            users.path()
        );
        let server = self.daemon(&host.namespace, &arguments)?;
        Ok(Home { host, translator, server, sip, trim: self.trim.clone(), _users: users })
    }

    /// A device whose agent has settled on WLAN.
    pub fn device(&self, user: &str, proxy: SocketAddr, flags: &str) -> Result<Device> {
        self.device_with(user, proxy, flags, |_, _| Ok(()))
    }

    /// As [`Self::device`], with a chance to change its WLAN and cellular link before the agent
    /// starts.
    pub fn device_with(
        &self,
        user: &str,
        proxy: SocketAddr,
        flags: &str,
        prepare: impl FnOnce(&Port, &Port) -> Result<()>,
    ) -> Result<Device> {
        let [wlan, cellular] = self.radios()?;
        prepare(&wlan, &cellular)?;
        self.agent(
            [wlan, cellular],
            format!("sip:{user}@{proxy}").parse()?,
            &format!("--proxy {proxy} {flags}"),
        )
    }

    /// The WLAN and the cellular link of a new host.
    pub fn radios(&self) -> Result<[Port; 2]> {
        let namespace = Namespace::new()?;
        Ok([
            self.internet.connect(&namespace, "wlan0")?,
            self.internet.connect(&namespace, "cell0")?,
        ])
    }

    /// Starts an agent, and waits until it has settled on WLAN. The flags must name its proxies.
    pub fn agent(&self, [wlan, cellular]: [Port; 2], user: Uri, flags: &str) -> Result<Device> {
        let namespace = wlan.host.clone();
        let outage = MemoryFile::new("0")?;
        let radio = MemoryFile::new(format!(
            "#!/bin/sh -e\nwlan0={} cell0={}\nswitch() {{ eval nsenter --net={} ip link set \\$$1 \
             $2; }}\nswitch $1 down\nsleep $(cat {})\nswitch $2 up\n",
            wlan.peer_name,
            cellular.peer_name,
            self.internet.router.path(),
            outage.path(),
        ))?;
        let internal = self.internal_address();
        let arguments =
            format!("ue --user {user} --interface wlan0 cell0 --internal-address {internal}");
        let agent = self
            .daemon(&namespace, &format!("{arguments} --radio-command {} {flags}", radio.path()))?;
        let device = Device {
            namespace,
            wlan,
            cellular,
            agent,
            user,
            internal,
            trim: self.trim.clone(),
            _radio: radio,
            outage,
        };
        device.wait_until_on(&device.wlan)?;
        Ok(device)
    }
}

impl Home {
    pub const API: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8461);
    pub const CONTROL: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8462);

    /// Runs `trim ctl` against the AS.
    pub fn ctl<T: DeserializeOwned>(&self, arguments: &str) -> Result<T> {
        ctl(&self.trim, &self.host.namespace, &format!("--api {} {arguments}", Self::API))
    }

    pub fn calls(&self) -> Result<Vec<CallSummary>> {
        self.ctl("calls")
    }

    /// Asks the translator itself: polling with `trim ctl` would take a core from what is measured.
    pub fn stats(&self) -> Result<Stats> {
        Control::connect(&self.host.namespace)?.stats()
    }

    /// Waits until there are calls, and the translator is out of the path of all or in the path of
    /// all.
    pub fn wait_until_optimized(&self, optimized: bool) -> Result<()> {
        wait_until(
            if optimized { "route optimization" } else { "the return to the anchor" },
            || {
                let calls = self.calls()?;
                Ok(!calls.is_empty() && calls.iter().all(|call| call.optimized == optimized))
            },
        )
    }
}

impl Device {
    /// Runs `trim ctl` on the device.
    pub fn ctl<T: DeserializeOwned>(&self, arguments: &str) -> Result<T> {
        ctl(&self.trim, &self.namespace, arguments)
    }

    pub fn status(&self) -> Result<Status> {
        self.ctl("status")
    }

    /// Where a phone on the device finds its outbound proxy.
    pub fn proxy(&self) -> SocketAddr {
        SocketAddr::new(self.internal, 5060)
    }

    pub fn hand_over(&self, to: &Port) -> Result<HandoverReport> {
        self.ctl(&format!("handover {}", to.name))
    }

    /// An announced handover, in which the old link goes `outage` before the new one comes.
    pub fn switch_radio(&self, to: &Port, outage: Duration) -> Result<HandoverReport> {
        self.outage.set(outage.as_secs_f64().to_string())?;
        self.ctl(&format!("handover {} --hard", to.name))
    }

    /// Waits until exactly these interfaces have a way to the proxy.
    pub fn wait_until_usable(&self, names: &[&str]) -> Result<()> {
        wait_until(&format!("the usable links to be {names:?}"), || {
            Ok(self.status()?.usable == names)
        })
    }

    pub fn wait_until_on(&self, port: &Port) -> Result<()> {
        wait_until(&format!("the agent to settle on {}", port.name), || {
            let status = self.status()?;
            Ok(status.settled && status.interface.as_ref() == Some(&port.name))
        })
    }
}
