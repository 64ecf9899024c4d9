//! What an interface's driver can do with XDP.

use std::{io, os::fd::AsRawFd};

use socket2::{Domain, Socket, Type};

use super::netdev;

const BASIC_AND_REDIRECT: u64 = 0b11;
const NDO_XMIT: u64 = 0b100;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
/// Drivers whose XDP can redirect in Linux 6.1. The kernel itself tells only from 6.3 on.
const REDIRECTING_DRIVERS: [&str; 14] = [
    "bnxt_en",
    "ena",
    "hv_netvsc",
    "i40e",
    "ice",
    "igb",
    "igc",
    "ixgbe",
    "mlx4_en",
    "mlx5_core",
    "qede",
    "sfc",
    "veth",
    "virtio_net",
];

nix::ioctl_readwrite_bad!(ethtool_ioctl, libc::SIOCETHTOOL, libc::ifreq);

#[derive(Clone, Copy, Debug, Default)]
pub struct XdpFeatures(u64);

impl XdpFeatures {
    /// Where the kernel does not say, a known driver can redirect, and none takes redirected
    /// frames.
    pub fn of(ifindex: u32) -> Self {
        netdev::xdp_features(ifindex).map(Self).unwrap_or_else(|error| {
            tracing::trace!(%error, "cannot read XDP features");
            let is_known =
                driver(ifindex).is_ok_and(|driver| REDIRECTING_DRIVERS.contains(&driver.as_str()));
            Self(if is_known { BASIC_AND_REDIRECT } else { 0 })
        })
    }

    /// It runs XDP programs, and lets them redirect.
    pub fn can_redirect(self) -> bool {
        self.0 & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT
    }

    /// It sends frames that were redirected to it.
    pub fn can_transmit(self) -> bool {
        self.0 & NDO_XMIT != 0
    }
}

/// Drivers such as mlx5 and i40e take the CPU's number for the queue's, and drop a redirected frame
/// if there is none.
pub fn has_queue_for_each_cpu(ifindex: u32) -> bool {
    let cpus = nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_CONF)
        .ok()
        .flatten()
        .unwrap_or(i64::MAX);
    // The kernel's `struct ethtool_channels`.
    ethtool(ifindex, ETHTOOL_GCHANNELS).is_ok_and(
        |[_, _, _, _, _, _, transmit, _, combined, ..]| {
            i64::from(transmit) + i64::from(combined) >= cpus
        },
    )
}

fn driver(ifindex: u32) -> io::Result<String> {
    let words = ethtool(ifindex, ETHTOOL_GDRVINFO)?;
    let name = words[1..9].iter().flat_map(|word| word.to_ne_bytes());
    Ok(name.take_while(|byte| *byte != 0).map(char::from).collect())
}

/// The answer to a command that takes no arguments, with room for the kernel's
/// `struct ethtool_drvinfo`.
fn ethtool(ifindex: u32, command: u32) -> io::Result<[u32; 49]> {
    let mut answer = [0; 49];
    answer[0] = command;
    let mut request =
        super::ioctl::interface_request(nix::net::if_::if_indextoname(ifindex)?.as_bytes());
    request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the descriptor is open, and `answer` is as large as what either of our commands
    // writes.
    unsafe { ethtool_ioctl(socket.as_raw_fd(), &raw mut request) }?;
    Ok(answer)
}
