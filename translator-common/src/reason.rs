//! The outcomes of a packet, each of which has a counter.

/// What became of a packet. One value gives both the verdict and the counter.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Translated and sent on by the XDP program.
    ForwardedXdp,
    /// Translated and sent on by a TC program.
    ForwardedTc,
    /// Not for a binding.
    NotBound,
    /// XDP cannot finish the packet; the TC program on the same interface will.
    LeftToTc,
    /// Handed to the daemon, to wait for its leg or behind packets that do.
    Queued,
    /// From a sender not signalled yet, handed to the daemon in case it is about to be.
    Unconfirmed,
    /// A fragment, handed to the daemon for reassembly.
    Fragment,
    /// Larger than the next hop takes, handed to the daemon for fragmentation.
    TooBig,
    /// A path probe, handed to the daemon.
    Probe,
    /// An ICMP error that names a path's MTU, handed to the daemon.
    PathMtu,
    /// Any other ICMP error about a binding's packet. The sender must not see it: a handover may be
    /// its cause.
    IcmpError,
    /// Not from the signalled sender.
    WrongSource,
    /// The other leg has no address.
    NoPeer,
    /// The host has no route to the other leg.
    NoRoute,
    /// The hop limit ran out.
    HopLimit,
    /// The kernel refused to change the packet.
    RewriteFailed,
}

/// What the kernel does with the packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It goes on to the next hook, or to the host's stack.
    Pass,
    /// It leaves by another interface, which may be the TAP device.
    Redirect,
    /// It is discarded.
    Drop,
}

impl Reason {
    /// Every reason, in the order of the counters.
    pub const ALL: [Self; 16] = [
        Self::ForwardedXdp,
        Self::ForwardedTc,
        Self::NotBound,
        Self::LeftToTc,
        Self::Queued,
        Self::Unconfirmed,
        Self::Fragment,
        Self::TooBig,
        Self::Probe,
        Self::PathMtu,
        Self::IcmpError,
        Self::WrongSource,
        Self::NoPeer,
        Self::NoRoute,
        Self::HopLimit,
        Self::RewriteFailed,
    ];

    /// What the kernel does with a packet for this reason.
    #[inline(always)]
    pub const fn verdict(self) -> Verdict {
        match self {
            Self::NotBound | Self::LeftToTc => Verdict::Pass,
            Self::ForwardedXdp
            | Self::ForwardedTc
            | Self::Queued
            | Self::Unconfirmed
            | Self::Fragment
            | Self::TooBig
            | Self::Probe
            | Self::PathMtu => Verdict::Redirect,
            Self::IcmpError
            | Self::WrongSource
            | Self::NoPeer
            | Self::NoRoute
            | Self::HopLimit
            | Self::RewriteFailed => Verdict::Drop,
        }
    }

    /// The counter's name in the control protocol.
    pub const fn name(self) -> &'static str {
        match self {
            Self::ForwardedXdp => "forwarded_xdp",
            Self::ForwardedTc => "forwarded_tc",
            Self::NotBound => "not_bound",
            Self::LeftToTc => "left_to_tc",
            Self::Queued => "queued",
            Self::Unconfirmed => "unconfirmed",
            Self::Fragment => "fragment",
            Self::TooBig => "too_big",
            Self::Probe => "probe",
            Self::PathMtu => "path_mtu",
            Self::IcmpError => "icmp_error",
            Self::WrongSource => "wrong_source",
            Self::NoPeer => "no_peer",
            Self::NoRoute => "no_route",
            Self::HopLimit => "hop_limit",
            Self::RewriteFailed => "rewrite_failed",
        }
    }
}
