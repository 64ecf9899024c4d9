//! iperf from Bob's device to Alice's, as seen on Alice's two links.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sip_control::media::Protocol;
use testbed::{
    Process, TwoHomes,
    capture::{Capture, Captured},
    wait_for, wait_until,
};
use ue_agent::ProgramSession;

const PORT: u16 = 5001;
/// Anything this short is signalling for iperf or a probe, not data.
const LONGEST_NON_DATA: usize = 100;
const LONGEST_RUN: Duration = Duration::from_secs(120);

pub struct Download {
    client: Process,
    server: Process,
    captures: [Capture; 2],
    protocol: Protocol,
    started: Instant,
}

pub struct Arrival {
    /// Since the first one.
    pub seconds: f64,
    pub source: IpAddr,
    pub on_cellular: bool,
    pub bytes: usize,
    /// For UDP the datagram's number; for TCP the offset in the stream.
    pub position: u32,
}

pub struct Outcome {
    pub arrivals: Vec<Arrival>,
    /// As iperf's server counted them.
    pub bytes: u64,
    pub lost_datagrams: u64,
}

impl Download {
    /// The flags say how much the client sends, and how the server receives it.
    pub fn start(
        network: &TwoHomes,
        protocol: Protocol,
        client_flags: &str,
        server_flags: &str,
    ) -> Result<Self> {
        let [alice, bob] = &network.devices;
        let kind = if protocol == Protocol::Udp { "-u -l 1200" } else { "" };
        let mut server = alice.namespace.spawn(&format!(
            "iperf -s {kind} -B {} -p {PORT} -y C {server_flags}",
            alice.internal
        ))?;
        wait_until("iperf to listen", || {
            Ok(server.has_ended()? || alice.namespace.is_listening(PORT)?)
        })?;
        let captures = [Capture::start(&alice.wlan)?, Capture::start(&alice.cellular)?];
        bob.ctl::<Value>(&format!("accept {protocol}"))?;
        alice.ctl::<Value>(&format!("call {} {protocol} --listen {PORT}", bob.user))?;
        let started = Instant::now();
        let remote = wait_for("the session", || {
            Ok(bob.ctl::<Vec<ProgramSession>>("sessions")?.pop().and_then(|session| session.remote))
        })?;
        let client = bob.namespace.spawn(&format!(
            "iperf -c {} -p {} {kind} {client_flags}",
            remote.ip(),
            remote.port()
        ))?;
        Ok(Self { client, server, captures, protocol, started })
    }

    /// Sleeps until the session is this old.
    pub fn at(&self, age: Duration) {
        std::thread::sleep(age.saturating_sub(self.started.elapsed()));
    }

    pub fn finish(mut self) -> Result<Outcome> {
        let report = loop {
            let output = self.server.output();
            if let Some(line) = output.lines().find(|line| line.contains(&format!(",{PORT},"))) {
                break line.to_owned();
            }
            ensure!(
                self.started.elapsed() < LONGEST_RUN && !self.server.has_ended()?,
                "iperf did not finish: {output} {}",
                self.client.output()
            );
            std::thread::sleep(Duration::from_millis(100));
        };
        let field = |index| {
            report
                .split(',')
                .nth(index)
                .and_then(|text| text.parse().ok())
                .with_context(|| format!("cannot read iperf's {report}"))
        };

        let links = self.captures.into_iter().zip([false, true]);
        let mut packets: Vec<_> = links
            .flat_map(|(capture, on_cellular)| {
                capture.finish().into_iter().map(move |packet| (packet, on_cellular))
            })
            .collect();
        let is_sip = |port| port == sip_control::flow::DEFAULT_PORT;
        packets.retain(|(packet, _)| {
            packet.protocol == self.protocol
                && packet.payload_len > LONGEST_NON_DATA
                && !is_sip(packet.source.port())
        });
        packets.sort_by_key(|(packet, _)| packet.at);
        let first = packets.first().context("no data arrived")?.0.clone();
        // iperf's closing datagram has a negative number, and its server's report travels the other
        // way.
        let is_data = |packet: &Captured| {
            packet.destination.port() == first.destination.port() && packet.head[0] < 0x80
        };
        let arrivals =
            packets.iter().filter(|(packet, _)| self.protocol == Protocol::Tcp || is_data(packet));
        let arrivals = arrivals.map(|(packet, on_cellular)| Arrival {
            seconds: (packet.at - first.at).as_secs_f64(),
            source: packet.source.ip(),
            on_cellular: *on_cellular,
            bytes: packet.payload_len,
            position: match self.protocol {
                Protocol::Udp => u32::from_be_bytes(std::array::from_fn(|at| packet.head[at])),
                Protocol::Tcp => packet.sequence.wrapping_sub(first.sequence),
            },
        });
        let lost_datagrams = if self.protocol == Protocol::Udp { field(10)? } else { 0 };
        Ok(Outcome { arrivals: arrivals.collect(), bytes: field(7)?, lost_datagrams })
    }
}

impl Outcome {
    pub fn duration(&self) -> f64 {
        self.arrivals.last().map_or(0.0, |last| last.seconds)
    }
}
