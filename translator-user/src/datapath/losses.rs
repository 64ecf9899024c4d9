//! Counters for the packets that the daemon loses. The eBPF programs count their own.

use translator_common::Reason;

/// Why the daemon lost a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    BufferFull,
    /// Its leg was buffered for longer than the limit.
    BufferingExpired,
    /// The port to send it to was not learnt in time.
    PortUnknown,
    BindingFreed,
    WrongSource,
    /// An application sent it to a port that no binding has.
    NoSession,
    /// It was lost between the programs and the daemon.
    SlowPath,
    /// It was waiting in, or on its way to, a daemon that ended.
    Restart,
    /// An IPsec policy covers the leg, and the host would not take the packet.
    Ipsec,
}

/// Each loss, with its name in the control protocol.
const NAMES: [(Loss, &str); 9] = [
    (Loss::BufferFull, "buffer_full"),
    (Loss::BufferingExpired, "hold_expired"),
    (Loss::PortUnknown, "port_unknown"),
    (Loss::BindingFreed, "binding_freed"),
    (Loss::WrongSource, Reason::WrongSource.name()),
    (Loss::NoSession, "no_session"),
    (Loss::SlowPath, "slow_path"),
    (Loss::Restart, "restart"),
    (Loss::Ipsec, "ipsec"),
];

/// The packets that one part of the daemon has lost, by cause.
#[derive(Default)]
pub struct Losses([u64; NAMES.len()]);

impl Losses {
    pub fn add(&mut self, loss: Loss, packets: u64) {
        self.0[loss as usize] += packets;
    }

    pub fn of(&self, loss: Loss) -> u64 {
        self.0[loss as usize]
    }

    /// Every counter, with its name in the control protocol.
    pub fn by_name(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.into_iter().map(|(loss, name)| (name, self.of(loss)))
    }
}
