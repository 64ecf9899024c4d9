//! What a host must offer. The daemons check it before they start, and `trim doctor` on its own.

use std::net::{IpAddr, UdpSocket};

use translator_common::Settings;

use crate::{
    Attach, Error,
    host::{Link, Network},
    kernel::{Programs, Tap, why_not_xdp},
};

const OLDEST_KERNEL: [u32; 2] = [6, 6];
const CAP_NET_ADMIN: u32 = 12;
const CAP_SYS_ADMIN: u32 = 21;
const CAP_PERFMON: u32 = 38;
const CAP_BPF: u32 = 39;

/// Returns the kernel's release.
pub fn kernel() -> Result<String, Error> {
    let release =
        nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned()).unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = [numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)];
    if version >= OLDEST_KERNEL { Ok(release) } else { Err(Error::OldKernel(release)) }
}

pub fn privileges() -> Result<(), Error> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    // With no /proc, the kernel's own refusal will have to do.
    let has = |capability: u32| effective.is_none_or(|bits| bits >> capability & 1 == 1);
    if !has(CAP_NET_ADMIN) {
        Err(Error::Privilege("CAP_NET_ADMIN"))
    } else if has(CAP_SYS_ADMIN) || has(CAP_BPF) && has(CAP_PERFMON) {
        Ok(())
    } else {
        Err(Error::Privilege("CAP_BPF and CAP_PERFMON"))
    }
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
    let hook = why_not_xdp(link, Attach::Auto).map_or("native XDP".to_owned(), |cause| format!("TC ({cause})"));
    format!("{}, MTU {}, {hook}", if link.is_running { "up" } else { "down" }, link.mtu)
}

pub fn interface<'a>(network: &'a Network, name: &str) -> Result<&'a Link, Error> {
    if let Some(link) = network.link(name) {
        return Ok(link);
    }
    let known: Vec<&str> = network.links.iter().map(|link| link.name.as_str()).take(20).collect();
    Err(Error::UnknownInterface { name: name.to_owned(), known: known.join(", ") })
}

pub fn address(address: IpAddr) -> Result<(), Error> {
    let is_ours = !address.is_unspecified() && !address.is_multicast() && UdpSocket::bind((address, 0)).is_ok();
    if is_ours { Ok(()) } else { Err(Error::ForeignAddress(address)) }
}
