//! A translator without a kernel, for simulations and tests.
//!
//! [`MemoryTranslator`] is the daemon's own engine, with its latches, grace times, buffers and
//! probes. In place of the eBPF programs it has a model in ordinary memory, which admits a packet
//! by the same rules. So it needs no privilege, opens no socket, and runs on virtual time.
//!
//! The model has no host around it. It leaves out routes, hop limits, traffic classes, arriving
//! fragments, ICMP errors, ZRTP, IPsec, and the reopening of TCP connections.

use std::time::Duration;

use trim_core::{
    media::{BindingId, LegSignalling, MediaCommand, MediaReply},
    time::Time,
};

use crate::{
    Config, Error, Options,
    control::{
        BindingInfo, BindingOwner, ExtendedReply, ExtendedRequest, media_reply, outcome_of,
        request_for,
    },
    datapath::{Datapath, MemoryDatapath},
    engine::Engine,
};

/// The engine takes its clock's zero for long ago, while virtual time may begin there.
const UPTIME: Duration = Duration::from_secs(86_400);
const MAX_SILENT_PATHS: usize = 4096;

/// A translator in memory, which is driven by calls that each name the time.
///
/// Each such call first does all that is due by that time. The first binding has the id 0 and the
/// first four ports.
pub struct MemoryTranslator {
    engine: Engine<MemoryDatapath>,
    /// Each binding is here once at most.
    silent_paths: Vec<BindingId>,
}

impl MemoryTranslator {
    /// Makes one without bindings. The interfaces and the state directory of `config` are not used.
    ///
    /// # Errors
    ///
    /// When the addresses or the ports of `config` would not do for a real translator either.
    pub fn new(config: &Config, options: Options) -> Result<Self, Error> {
        let datapath = MemoryDatapath::new(config, Time::ZERO + UPTIME)?;
        Ok(Self {
            engine: Engine::new(datapath, config, options, None, 0),
            silent_paths: Vec::new(),
        })
    }

    /// Answers a request of the control protocol.
    pub fn handle_request(&mut self, now: Time, request: &ExtendedRequest) -> ExtendedReply {
        self.handle_timeout(now);
        let reply = self.engine.handle_request(request);
        self.handle_timeout(now);
        reply
    }

    /// Answers a B2BUA's command, as [`carry_out_with`](crate::control::carry_out_with) does.
    pub fn carry_out(
        &mut self,
        now: Time,
        command: MediaCommand,
        signalling: [LegSignalling; 2],
        lease: Option<Duration>,
    ) -> MediaReply {
        let is_delete = matches!(command, MediaCommand::Delete { .. });
        let reply = self.handle_request(now, &request_for(command, signalling, lease));
        media_reply(outcome_of(reply), is_delete)
    }

    /// Describes the bindings of one owner, in the order of their ids.
    pub fn bindings_of(&self, owner: &BindingOwner) -> Vec<BindingInfo> {
        self.engine.list(Some(owner), None).collect()
    }

    /// Takes an IP packet from the network, or from an application on a device.
    pub fn handle_packet(&mut self, now: Time, packet: &[u8]) {
        self.handle_timeout(now);
        self.engine.datapath_mut().receive(packet);
        self.handle_timeout(now);
    }

    /// The next IP packet that it has sent. Up to 65,535 wait here, and more are dropped.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.engine.datapath_mut().poll_transmit()
    }

    /// The next watched binding whose probes have gone unanswered. Up to 4,096 wait here.
    pub fn poll_silent_path(&mut self) -> Option<BindingId> {
        self.silent_paths.pop()
    }

    /// When [`Self::handle_timeout`] has work next.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.engine.poll_timeout().map(|due| Time::ZERO + (due - (Time::ZERO + UPTIME)))
    }

    /// Does all that is due. A late call is to the engine what a stall is to a daemon.
    pub fn handle_timeout(&mut self, now: Time) {
        self.engine.datapath_mut().advance_to(now + UPTIME);
        let now = self.engine.datapath().now();
        loop {
            if self.engine.datapath().has_frames() {
                self.engine.read_frames();
            } else if self.engine.poll_timeout().is_some_and(|due| due <= now) {
                self.engine.handle_timeout();
            } else {
                break;
            }
        }
        for binding in self.engine.take_silent_paths() {
            if self.silent_paths.len() < MAX_SILENT_PATHS && !self.silent_paths.contains(&binding) {
                self.silent_paths.push(binding);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use trim_core::media::{Access, LegSpec, MediaAddress, Probe, Protocol};

    use super::*;
    use crate::Mode;

    /// A device whose one binding watches a direct path to another device.
    fn device(own: IpAddr, far: IpAddr) -> MemoryTranslator {
        let mode = Mode::Device { internal: [10, 255, 0, 1].into(), peer: [192, 0, 0, 8].into() };
        let config = Config::new(mode, Vec::new());
        let mut translator = MemoryTranslator::new(&config, Options::default()).unwrap();
        let outside = LegSpec {
            remote: Some(MediaAddress::new(far, 10_002)),
            access: Some(Access { ifindex: 2, address: own }),
            probe: Some(Probe::Watch),
            ..LegSpec::default()
        };
        let protocol = Protocol::Udp;
        let legs = Box::new([LegSpec::default(), outside]);
        for command in [
            MediaCommand::Create { label: String::new(), protocol },
            MediaCommand::Update { id: BindingId(0), protocol, legs },
        ] {
            translator.carry_out(Time::ZERO, command, Default::default(), None);
        }
        translator
    }

    #[test]
    fn two_devices_answer_each_other_until_their_path_fails() {
        let [one, other] = [[198, 51, 100, 1], [203, 0, 113, 1]].map(IpAddr::from);
        let mut devices = [device(one, other), device(other, one)];
        let failure = Time::ZERO + Duration::from_millis(4500);
        let mut now = Time::ZERO;
        while devices[0].poll_silent_path().is_none() {
            for (from, to) in [(0, 1), (1, 0), (0, 1)] {
                while let Some(packet) = devices[from].poll_transmit() {
                    if now < failure {
                        devices[to].handle_packet(now, &packet);
                    }
                }
            }
            now = devices[0].poll_timeout().unwrap();
            devices.iter_mut().for_each(|device| device.handle_timeout(now));
            assert!(now < failure + Duration::from_secs(10));
        }
        assert_eq!(now - failure, Duration::from_secs(2));
    }
}
