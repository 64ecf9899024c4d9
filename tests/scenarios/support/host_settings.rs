//! A host's network settings as lines of text, and a router that advertises itself to it.

use std::{
    collections::BTreeSet,
    fs,
    net::{Ipv6Addr, SocketAddrV6},
    path::Path,
};

use anyhow::Result;
use socket2::{Domain, Protocol, Socket, Type};
use testbed::{Namespace, Port, wait_until};

const LISTINGS: [&str; 9] = [
    "ip -oneline -details link",
    "ip -oneline address",
    "ip -oneline -4 route show table all",
    "ip -oneline -6 route show table all",
    "ip -4 rule",
    "ip -6 rule",
    "ip neighbour show nud permanent",
    "tc qdisc",
    "tc filter show dev eth0 ingress",
];

/// Links, addresses, routes, rules, queues and sysctls.
pub fn settings(host: &Namespace) -> Result<BTreeSet<String>> {
    let mut lines = BTreeSet::new();
    for listing in LISTINGS {
        // Lifetimes run down.
        let steady = |line: &str| {
            line.split_whitespace()
                .filter(|word| !word.ends_with("sec"))
                .collect::<Vec<_>>()
                .join(" ")
        };
        lines.extend(host.run(listing)?.lines().map(steady));
    }
    for family in ["ipv4", "ipv6"] {
        host.enter(|| read_sysctls(&Path::new("/proc/sys/net").join(family), &mut lines))?;
    }
    Ok(lines)
}

fn read_sysctls(path: &Path, lines: &mut BTreeSet<String>) -> Result<()> {
    if path.is_dir() {
        return fs::read_dir(path)?.try_for_each(|entry| read_sysctls(&entry?.path(), lines));
    }
    // Some can only be written, and the kernel makes up the key when the first socket listens.
    if let Ok(value) = fs::read_to_string(path)
        && !path.ends_with("tcp_fastopen_key")
    {
        lines.insert(format!("{} = {}", path.display(), value.trim()));
    }
    Ok(())
}

/// Replaces the host's IPv6 default route with one from a router advertisement.
pub fn advertise_router(port: &Port) -> Result<()> {
    // Its type, and a lifetime of half an hour.
    const ADVERTISEMENT: [u8; 16] = [134, 0, 0, 0, 0, 0, 0x07, 0x08, 0, 0, 0, 0, 0, 0, 0, 0];
    port.host.run(&format!("ip -6 route del default dev {}", port.name))?;
    let (socket, link) = port.router.enter(|| {
        let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?;
        Ok((socket, nix::net::if_::if_nametoindex(port.peer_name.as_str())?))
    })?;
    socket.set_multicast_hops_v6(255)?;
    let all_nodes = SocketAddrV6::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1), 0, 0, link);
    wait_until("the advertised route", || {
        // It fails until the router has its link-local address.
        let _ = socket.send_to(&ADVERTISEMENT, &all_nodes.into());
        Ok(port
            .host
            .run(&format!("ip -6 route show default dev {}", port.name))?
            .contains("proto ra"))
    })
}
