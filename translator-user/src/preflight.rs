//! What a host must offer. The daemons check it before they start, and `trim doctor` on its own.

use std::net::{IpAddr, UdpSocket};

use daemon_support::{
    host::{Link, Network},
    privileges::CapabilitySet,
};
use translator_common::Settings;

use crate::{
    Attach, Error,
    forwarding::Queries,
    kernel::{Programs, Tap, why_not_xdp},
};

const OLDEST_KERNEL: [u32; 2] = [6, 1];

/// Checks that the kernel is new enough, and returns its release.
pub fn kernel() -> Result<String, Error> {
    let release = nix::sys::utsname::uname()
        .map(|name| name.release().to_string_lossy().into_owned())
        .unwrap_or_default();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = [numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)];
    if version >= OLDEST_KERNEL { Ok(release) } else { Err(Error::OldKernel(release)) }
}

fn has(capability: CapabilitySet) -> bool {
    // If even asking fails, the kernel's own refusal will have to do.
    rustix::thread::capabilities(None).ok().is_none_or(|sets| sets.effective.contains(capability))
}

/// Finding the programs of an earlier process takes more than loading new ones.
pub(crate) fn privilege_to_take_over() -> Result<(), Error> {
    has(CapabilitySet::SYS_ADMIN)
        .then_some(())
        .ok_or(Error::Privilege("CAP_SYS_ADMIN, which --state-dir needs to start"))
}

/// Checks that this process may load and attach the programs.
pub fn privileges() -> Result<(), Error> {
    if !has(CapabilitySet::NET_ADMIN) {
        Err(Error::Privilege("CAP_NET_ADMIN"))
    } else if has(CapabilitySet::SYS_ADMIN) || has(CapabilitySet::BPF | CapabilitySet::PERFMON) {
        Ok(())
    } else {
        Err(Error::Privilege("CAP_BPF and CAP_PERFMON"))
    }
}

/// Checks for the capabilities of the access router, which loads no eBPF.
pub fn router_privileges() -> Result<(), Error> {
    has(CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW)
        .then_some(())
        .ok_or(Error::Privilege("CAP_NET_ADMIN and CAP_NET_RAW"))
}

/// Checks that `--attach xdp` would be tried on a link.
pub fn native_xdp(link: &Link) -> Result<(), Error> {
    let refusal =
        |cause: &str| Err(Error::Xdp { interface: link.name.clone(), cause: cause.to_owned() });
    why_not_xdp(link, Attach::Xdp).map_or(Ok(()), refusal)
}

/// Makes a TAP device, and removes it again.
pub fn tap() -> Result<(), Error> {
    Tap::create().map(drop)
}

/// Runs the programs through the verifier, and attaches nothing.
pub fn programs() -> Result<(), Error> {
    let settings = Settings {
        tap_ifindex: 1,
        first_port: 2,
        slots_per_lane: 1,
        mss_limit: 1,
        log_drops: 1,
        ..Settings::default()
    };
    Programs::load(settings, 1).map(drop)
}

/// A link's state, and the hook that `--attach auto` would try on it.
pub fn describe(link: &Link) -> String {
    let hook = why_not_xdp(link, Attach::Auto)
        .map_or("native XDP".to_owned(), |cause| format!("TC ({cause})"));
    format!("{}, MTU {}, {hook}", if link.is_running { "up" } else { "down" }, link.mtu)
}

/// Finds the interface of this name. The error lists those that there are.
pub fn interface<'a>(network: &'a Network, name: &str) -> Result<&'a Link, Error> {
    if let Some(link) = network.link(name) {
        return Ok(link);
    }
    let known: Vec<&str> = network.links.iter().map(|link| link.name.as_str()).take(20).collect();
    Err(Error::UnknownInterface { name: name.to_owned(), known: known.join(", ") })
}

/// Checks that an address is a unicast address of this host.
pub fn address(address: IpAddr) -> Result<(), Error> {
    let can_bind = UdpSocket::bind((address, 0)).is_ok();
    let is_in_vrf =
        || Queries::open().is_ok_and(|queries| !queries.vrfs_of(&[address], &[]).is_empty());
    let is_ours = !address.is_unspecified() && !address.is_multicast() && (can_bind || is_in_vrf());
    if is_ours { Ok(()) } else { Err(Error::ForeignAddress(address)) }
}
