//! SIPp's stock caller and callee, and the servers between them.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use testbed::{Home, Host, Kamailio, Process, World, ng, wait_until};
use translator_user::Attach;

use super::rig::{cores, pin, rtpengine};
use crate::trim;

const COMMON: &str = "-nostdin -buff_size 4194304";

#[derive(Clone, Copy)]
pub enum Stack {
    KamailioWithRtpengine,
    KamailioWithTrim,
    Trim,
}

impl Stack {
    pub fn name(self) -> &'static str {
        match self {
            Self::KamailioWithRtpengine => "Kamailio with rtpengine",
            Self::KamailioWithTrim => "Kamailio with trim's translator",
            Self::Trim => "trim's AS and translator",
        }
    }
}

enum Servers {
    Proxy { kamailio: Kamailio, relay: Process },
    Home(Home),
}

pub struct CallBench {
    servers: Servers,
    _callee: Process,
    caller: Host,
    _hosts: (Host, World, TempDir),
}

/// Starts a translator with room for 60,000 calls, and an AS that takes every host at its word.
/// Both keep state.
pub fn large_home(world: &World, state: &TempDir, server_flags: &str) -> Result<Home> {
    let host = world.host()?;
    let IpAddr::V4(own) = host.port.ipv4 else { anyhow::bail!("the host has no IPv4 address") };
    let mut more = String::new();
    for number in 1..4 {
        let ipv4 = Ipv4Addr::from_bits(own.to_bits() + number);
        let ipv6 = format!("{}{number}", host.port.ipv6);
        host.namespace.run(&format!("ip address add {ipv4}/24 dev {}", host.port.name))?;
        host.namespace.run(&format!("ip address add {ipv6}/64 dev {} nodad", host.port.name))?;
        more += &format!(" {ipv4} {ipv6}");
    }
    // SIPp's calls have no media.
    let state = format!("--state-dir {}", state.path().display());
    let for_server = format!("{state} --media-timeout 10m --trust 10.0.0.0/8 {server_flags}");
    world.home(host, &for_server, &format!("{state} --ports 5100-65099 --address{more}"))
}

/// On a disk, which `/tmp` may not be.
pub fn state_folder() -> Result<TempDir> {
    Ok(tempfile::tempdir_in("/var/tmp")?)
}

impl CallBench {
    /// With `pinned`, the servers share one core, and SIPp and the calling thread have another.
    pub fn new(stack: Stack, pinned: bool) -> Result<Self> {
        let world = World::new(&trim()?, Attach::Auto)?;
        let cores = cores()?;
        let caller = world.host()?;
        let callee = world.host()?;
        let state = state_folder()?;
        let next_hop = format!("sip:{}", callee.port.ipv4);
        let move_to = |core| if pinned { pin(core) } else { Ok(()) };
        move_to(cores[0])?;
        let servers = if let Stack::Trim = stack {
            Servers::Home(large_home(&world, &state, &format!("--next-hop {next_hop}"))?)
        } else {
            let host = world.host()?;
            let relay = match stack {
                Stack::KamailioWithTrim => {
                    world.translator(&host, &format!("--ng {}", ng::ADDRESS))?
                }
                _ => rtpengine(&host.namespace, host.port.ipv4)?,
            };
            Servers::Proxy {
                kamailio: Kamailio::start(host, "media-proxy", &[("NEXT_HOP", next_hop)])?,
                relay,
            }
        };
        move_to(cores[cores.len() - 1])?;
        let _callee = callee
            .namespace
            .spawn(&format!("sipp -sn uas -p 5060 -i {} {COMMON}", callee.port.ipv4))?;
        wait_until("SIPp to listen", || callee.namespace.is_listening(5060))?;
        Ok(Self { servers, _callee, caller, _hosts: (callee, world, state) })
    }

    pub fn home(&self) -> Result<&Home> {
        if let Servers::Home(home) = &self.servers {
            Ok(home)
        } else {
            anyhow::bail!("this stack has no AS")
        }
    }

    /// Of the SIP server and the relay together.
    pub fn cpu_time(&self) -> Result<Duration> {
        let [server, relay] = match &self.servers {
            Servers::Proxy { kamailio, relay } => [&kamailio.process, relay],
            Servers::Home(home) => [&home.server, &home.translator],
        };
        Ok(server.cpu_time()? + relay.cpu_time()?)
    }

    /// Starts so many calls, `rate` a second, each of this length.
    pub fn dial(&self, calls: u32, rate: u32, length: Duration) -> Result<SippCaller> {
        let server: SocketAddr = match &self.servers {
            Servers::Proxy { kamailio, .. } => kamailio.sip(),
            Servers::Home(home) => home.sip,
        };
        let milliseconds = length.as_millis();
        let limit = u64::from(calls / rate) + length.as_secs() + 60;
        let load = format!("-m {calls} -l {calls} -r {rate} -d {milliseconds} -timeout {limit}s");
        let process = self.caller.namespace.spawn(&format!(
            "sipp -sn uac -i {} {COMMON} {load} {server}",
            self.caller.port.ipv4
        ))?;
        Ok(SippCaller { process, calls })
    }
}

pub struct SippCaller {
    process: Process,
    calls: u32,
}

impl SippCaller {
    /// Waits for SIPp, which has a time limit of its own. Returns how many calls did not succeed.
    pub fn failures(mut self) -> Result<u32> {
        while !self.process.has_ended()? {
            std::thread::sleep(Duration::from_millis(20));
        }
        let output = self.process.output();
        let line = output.lines().rfind(|line| line.contains("Successful call"));
        let total = line
            .and_then(|line| line.split_whitespace().last())
            .with_context(|| format!("SIPp said: {output}"))?;
        let failures = self.calls - total.parse::<u32>()?;
        if failures > 0 {
            // Its table of messages shows at which one they failed.
            output
                .lines()
                .filter(|line| line.contains("--->") || line.contains("<---"))
                .for_each(|line| eprintln!("{line}"));
        }
        Ok(failures)
    }

    pub fn succeed(self) -> Result<()> {
        let calls = self.calls;
        let failures = self.failures()?;
        ensure!(failures == 0, "{failures} of {calls} calls failed");
        Ok(())
    }
}
