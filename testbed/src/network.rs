use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, AtomicU8, Ordering},
    },
    time::Duration,
};

use anyhow::Result;
use nix::mount::{MsFlags, mount};

use crate::{
    Namespace,
    delay::DelayLine,
    namespace::own_mounts,
    tun::{Wire, open_tun},
    wait_until,
};

/// A router with a subnet for each link, which stands for everything between the hosts.
pub struct Internet {
    pub router: Namespace,
    subnets: AtomicU8,
    delay: OnceLock<DelayLine>,
    wires: Mutex<Vec<Wire>>,
}

/// A host's link to the router: a veth pair with default offloads.
#[derive(Clone)]
pub struct Port {
    /// On the host.
    pub name: String,
    pub ipv4: IpAddr,
    pub ipv6: IpAddr,
    pub host: Namespace,
    pub router: Namespace,
    /// On the router.
    pub peer_name: String,
    has_nat: Arc<AtomicBool>,
}

impl Internet {
    pub fn new() -> Result<Self> {
        let router = Namespace::new()?;
        router.sysctl("ipv4/ip_forward", 1)?;
        router.sysctl("ipv6/conf/all/forwarding", 1)?;
        Ok(Self {
            router,
            subnets: AtomicU8::new(1),
            delay: OnceLock::new(),
            wires: Mutex::default(),
        })
    }

    /// Each link gets a default route. Those of earlier links are preferred.
    pub fn connect(&self, host: &Namespace, name: &str) -> Result<Port> {
        self.connect_by(host, name, |peer_name| {
            self.router
                .run(&format!(
                    "ip link add {peer_name} type veth peer name {name} netns {}",
                    host.path()
                ))
                .map(drop)
        })
    }

    /// A link without Ethernet headers. It cannot be cut.
    pub fn connect_raw_ip(&self, host: &Namespace, name: &str) -> Result<Port> {
        self.connect_by(host, name, |peer_name| {
            let wire = Wire::start([open_tun(&self.router, peer_name)?, open_tun(host, name)?]);
            self.wires.lock().expect("no holder panics").push(wire);
            Ok(())
        })
    }

    /// Changes the `ARPHRD_` type of each host's raw-IP link, as a modem's driver does. They must
    /// be down.
    pub fn set_link_type(&self, kind: u16) -> Result<()> {
        self.wires
            .lock()
            .expect("no holder panics")
            .iter()
            .try_for_each(|wire| wire.set_link_type(kind))
    }

    /// `make_link` gets the name that the router's end must have.
    pub fn connect_by(
        &self,
        host: &Namespace,
        name: &str,
        make_link: impl FnOnce(&str) -> Result<()>,
    ) -> Result<Port> {
        let subnet = self.subnets.fetch_add(1, Ordering::Relaxed);
        let ipv4 = |host: u8| IpAddr::from(Ipv4Addr::new(10, subnet, 0, host));
        let ipv6 =
            |host: u16| IpAddr::from(Ipv6Addr::new(0xfd00, subnet.into(), 0, 0, 0, 0, 0, host));
        let router = self.router.clone();
        let peer_name = format!("to{subnet}");
        make_link(&peer_name)?;
        for (side, device, number) in [(&router, peer_name.as_str(), 1), (host, name, 2)] {
            side.run(&format!("ip address add {}/24 dev {device}", ipv4(number)))?;
            side.run(&format!("ip address add {}/64 dev {device} nodad", ipv6(number.into())))?;
            side.run(&format!("ip link set {device} up"))?;
        }
        for gateway in [ipv4(1), ipv6(1)] {
            host.run(&format!("ip route add default via {gateway} dev {name} metric {subnet}"))?;
        }
        let port = Port {
            name: name.to_owned(),
            ipv4: ipv4(2),
            ipv6: ipv6(2),
            host: host.clone(),
            router,
            peer_name,
            has_nat: Arc::default(),
        };
        port.wait_until_up()?;
        Ok(port)
    }

    /// Delays IPv4 packets between two ports by `one_way`, in each direction.
    pub fn delay(&self, a: &Port, b: &Port, one_way: Duration) -> Result<()> {
        let line = match self.delay.get() {
            Some(line) => line,
            None => {
                let line = DelayLine::start(&self.router)?;
                self.delay.get_or_init(|| line)
            }
        };
        line.add(a, b, one_way)?;
        line.add(b, a, one_way)
    }

    /// Drops everything between two ports.
    pub fn block(&self, a: &Port, b: &Port) -> Result<()> {
        [(a, b), (b, a)].iter().try_for_each(|(from, to)| {
            self.router
                .run(&format!("ip rule add from {} to {} blackhole pref 1", from.ipv4, to.ipv4))
                .map(drop)
        })
    }
}

impl Port {
    /// The host loses its carrier, as when a radio goes out of range.
    pub fn cut(&self) -> Result<()> {
        self.router.run(&format!("ip link set {} down", self.peer_name)).map(drop)
    }

    pub fn restore(&self) -> Result<()> {
        self.router.run(&format!("ip link set {} up", self.peer_name))?;
        self.wait_until_up()
    }

    fn wait_until_up(&self) -> Result<()> {
        let is_up = |side: &Namespace, name: &str| {
            // A TUN device never says more of its state than that it has a carrier.
            let link = side.run(&format!("ip link show {name}"))?;
            anyhow::Ok(
                link.contains("state UP")
                    || link.contains("LOWER_UP") && link.contains("link/none"),
            )
        };
        wait_until("a link to come up", || {
            Ok(is_up(&self.host, &self.name)? && is_up(&self.router, &self.peer_name)?)
        })
    }

    /// Makes the router's end behave like a NIC, so that the host's XDP sees finished checksums and
    /// can send.
    pub fn prepare_for_xdp(&self) -> Result<()> {
        self.router.run(&format!("ethtool -K {} tx off gro on", self.peer_name)).map(drop)
    }

    /// Hands what either end receives to one CPU. A NIC keeps a flow on one CPU by itself; a veth
    /// with XDP runs on whichever woke it, and so would let packets overtake each other.
    pub fn keep_order(&self) -> Result<()> {
        for (side, device) in [(&self.router, &self.peer_name), (&self.host, &self.name)] {
            side.enter(|| {
                // A sysfs shows the namespace that mounted it.
                own_mounts()?;
                mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), None::<&str>)?;
                Ok(std::fs::write(format!("/sys/class/net/{device}/queues/rx-0/rps_cpus"), "1")?)
            })?;
        }
        Ok(())
    }

    /// Limits what the host receives, with a queue of `queue` at that rate.
    pub fn limit_downlink(&self, kilobits: u32, queue: Duration) -> Result<()> {
        limit(&self.router, &self.peer_name, kilobits, queue)
    }

    pub fn limit_uplink(&self, kilobits: u32, queue: Duration) -> Result<()> {
        limit(&self.host, &self.name, kilobits, queue)
    }

    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        self.router.run(&format!("ip link set {} mtu {mtu}", self.peer_name))?;
        self.host.run(&format!("ip link set {} mtu {mtu}", self.name)).map(drop)
    }

    /// Makes it a link of an IPv6-only network.
    pub fn remove_ipv4(&self) -> Result<()> {
        self.host.run(&format!("ip -4 address flush dev {}", self.name)).map(drop)
    }

    /// Makes both ends finish their checksums, so that a capture shows them as a wire would.
    pub fn finish_checksums(&self) -> Result<()> {
        self.router.run(&format!("ethtool -K {} tx off", self.peer_name))?;
        self.host.run(&format!("ethtool -K {} tx off", self.name)).map(drop)
    }

    fn public_address(&self) -> IpAddr {
        let IpAddr::V4(private) = self.ipv4 else { unreachable!("the field holds IPv4") };
        Ipv4Addr::new(10, private.octets()[1], 200, 1).into()
    }

    /// Another device of the same host, to capture on.
    pub fn sibling(&self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self.clone() }
    }

    pub fn is_behind_nat(&self) -> bool {
        self.has_nat.load(Ordering::Relaxed)
    }

    /// Makes the host reachable only at a public address, with its ports as they are. Returns that
    /// address.
    pub fn put_behind_one_to_one_nat(&self) -> Result<IpAddr> {
        let private = self.ipv4;
        let public = self.public_address();
        let table = &self.peer_name;
        for rule in [
            format!("add table ip {table}"),
            // Without conntrack, which changes a port or drops a packet when the first ones of both
            // directions cross.
            format!("add chain ip {table} out {{ type filter hook postrouting priority 100 ; }}"),
            format!("add rule ip {table} out ip saddr {private} ip saddr set {public}"),
            format!("add chain ip {table} in {{ type filter hook prerouting priority -300 ; }}"),
            format!("add rule ip {table} in ip daddr {private} drop"),
            format!(
                "add rule ip {table} in iifname != {table} ip daddr {public} ip daddr set \
                 {private}"
            ),
        ] {
            self.router.run(&format!("nft {rule}"))?;
        }
        Ok(public)
    }

    /// Puts the host behind a NAT that changes every port, and takes only TCP whose handshake it
    /// saw. Returns its public address.
    pub fn put_behind_nat(&self) -> Result<IpAddr> {
        self.has_nat.store(true, Ordering::Relaxed);
        // A flow's first two packets would get different ports if they passed on two CPUs at once.
        self.keep_order()?;
        let private = self.ipv4;
        let public = self.public_address();
        let table = &self.peer_name;
        for rule in [
            format!("add table ip {table}"),
            format!("add chain ip {table} out {{ type nat hook postrouting priority 100 ; }}"),
            format!("add rule ip {table} out ip saddr {private} snat to {public} random"),
            format!("add chain ip {table} through {{ type filter hook forward priority 0 ; }}"),
            format!("add rule ip {table} through ip daddr {private} ct state new drop"),
            format!("add rule ip {table} through ip saddr {private} ct state invalid drop"),
        ] {
            self.router.run(&format!("nft {rule}"))?;
        }
        self.router.sysctl("netfilter/nf_conntrack_tcp_loose", 0)?;
        Ok(public)
    }
}

fn limit(side: &Namespace, device: &str, kilobits: u32, queue: Duration) -> Result<()> {
    side.run(&format!(
        "tc qdisc replace dev {device} root tbf rate {kilobits}kbit burst 4000 latency {}ms",
        queue.as_millis()
    ))
    .map(drop)
}
