//! The TAP device that joins the programs to the daemon.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, IoSlice, Read, Write},
    net::IpAddr,
    os::{
        fd::{AsRawFd, RawFd},
        unix::fs::OpenOptionsExt,
    },
    path::Path,
};

use daemon_support::host::{self, Network};
use rtnetlink::{LinkUnspec, RouteMessageBuilder};
use sha2::{Digest, Sha256};
use translator_common::Marker;

use crate::{Error, Mode, error::Doing};

/// What applications see, whatever the access network takes.
const DEVICE_MTU: u32 = 1500;
const LARGEST_MTU: u32 = 65_521;

nix::ioctl_write_ptr_bad!(tun_set_iff, libc::TUNSETIFF, libc::ifreq);
nix::ioctl_write_int_bad!(tun_set_persist, libc::TUNSETPERSIST);

/// The way between the programs and the daemon, and on a device the applications' way out. Unless
/// it is made persistent, it vanishes with its address and route when this process ends in any way.
pub struct Tap {
    file: File,
    /// The name of the interface.
    pub name: String,
    /// The index of the interface.
    pub ifindex: u32,
}

impl Tap {
    /// Makes the device, still down.
    pub fn create() -> Result<Self, Error> {
        Self::open("trim%d")
    }

    /// The name of the persistent device that belongs to a state directory.
    pub fn name_for(state_dir: &Path) -> String {
        let path = std::fs::canonicalize(state_dir)
            .or_else(|_| std::path::absolute(state_dir))
            .unwrap_or_default();
        let digest = Sha256::digest(path.as_os_str().as_encoded_bytes());
        format!("trim{:08x}", u32::from_be_bytes(std::array::from_fn(|at| digest[at])))
    }

    /// Says whether the device stays when this process ends.
    pub fn set_persistent(&self, is_persistent: bool) -> Result<(), Error> {
        // SAFETY: the descriptor is open, and the argument is an integer.
        unsafe { tun_set_persist(self.file.as_raw_fd(), is_persistent.into()) }
            .map(drop)
            .doing("keep the TAP device")
    }

    /// Opens the device of this name, and makes it if need be.
    pub fn open(name: &str) -> Result<Self, Error> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun");
        let file = file.map_err(Error::Tap)?;
        let mut request = super::ioctl::interface_request(name.as_bytes());
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: the descriptor is open, and the kernel reads and writes one `ifreq`.
        unsafe { tun_set_iff(file.as_raw_fd(), &raw mut request) }
            .map_err(|errno| Error::Tap(errno.into()))?;
        let name: String = request
            .ifr_name
            .iter()
            .take_while(|&&c| c != 0)
            .map(|&c| char::from(c as u8))
            .collect();
        let ifindex = nix::net::if_::if_nametoindex(name.as_str()).doing("find the TAP device")?;
        Ok(Self { file, name, ifindex })
    }

    /// Makes room for the frames that come while the daemon is busy.
    pub async fn lengthen_queue(&self) -> Result<(), Error> {
        super::queue_len::lengthen(self.ifindex).await
    }

    /// Brings the device up, with the address and route that `mode` needs. It changes nothing on a
    /// device that is configured already.
    pub async fn configure(&self, mode: &Mode, network: &Network) -> Result<(), Error> {
        self.lengthen_queue().await?;
        let netlink = host::connect()?;
        // No link-local address, so no router solicitations. A host without IPv6 has no such
        // setting.
        let _ = self.set_sysctl("ipv6", "addr_gen_mode");
        let link = LinkUnspec::new_with_index(self.ifindex)
            .address(Marker::DEVICE_MAC.to_vec())
            .mtu(if matches!(mode, Mode::Device { .. }) { DEVICE_MTU } else { LARGEST_MTU })
            .arp(false)
            .up();
        netlink.link().set(link.build()).execute().await.doing("bring the TAP device up")?;
        match *mode {
            Mode::Anchor { ref addresses, .. } => self.allow_route_lookups(addresses),
            Mode::Device { internal, peer } if self.routes(network, internal, peer) => Ok(()),
            Mode::Device { internal, peer } => {
                self.route_applications(&netlink, internal, peer).await
            }
        }
    }

    /// The programs name this device when they look up an IPv4 route, and the kernel answers only
    /// for one that forwards.
    pub(crate) fn allow_route_lookups(&self, addresses: &[IpAddr]) -> Result<(), Error> {
        if addresses.iter().any(IpAddr::is_ipv4) {
            self.set_sysctl("ipv4", "forwarding").doing("let the TAP device forward")?;
        }
        Ok(())
    }

    fn routes(&self, network: &Network, internal: IpAddr, peer: IpAddr) -> bool {
        network.link(&self.name).is_some_and(|link| link.addresses.contains(&internal))
            && network
                .routes
                .iter()
                .any(|route| route.ifindex == self.ifindex && route.destination == peer.into())
    }

    async fn route_applications(
        &self,
        netlink: &rtnetlink::Handle,
        internal: IpAddr,
        peer: IpAddr,
    ) -> Result<(), Error> {
        let length = if internal.is_ipv4() { 32 } else { 128 };
        let mut address = netlink.address().add(self.ifindex, internal, length).replace();
        address.message_mut().header.flags |=
            rtnetlink::packet_route::address::AddressHeaderFlags::Nodad;
        address.execute().await.doing("add the internal address")?;
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(peer, length)
            .and_then(|route| route.pref_source(internal));
        let route = route.map_err(|_| {
            Error::Config("the internal and the peer address must be of one family".into())
        })?;
        netlink.route().add(route.output_interface(self.ifindex).build()).execute().await.map_err(
            |error| {
                Error::Config(format!(
                    "cannot route {peer} ({error}); stop the other agent, or choose another \
                     --peer-address"
                ))
            },
        )
    }

    fn set_sysctl(&self, family: &str, setting: &str) -> io::Result<()> {
        let path = format!("/proc/sys/net/{family}/conf/{}/{setting}", self.name);
        if fs::read_to_string(&path)?.trim() == "1" { Ok(()) } else { fs::write(path, "1") }
    }

    /// The next frame, if one is waiting.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        (&self.file).read(buffer).ok().map(|length| &buffer[..length])
    }

    /// Hands an IP packet to the programs. When this returns, it has been passed on.
    pub fn write(&self, marker: Marker, packet: &[u8]) -> io::Result<()> {
        let header = marker.ethernet_header(packet.first().is_some_and(|byte| byte >> 4 == 4));
        (&self.file).write_vectored(&[IoSlice::new(&header), IoSlice::new(packet)]).map(drop)
    }
}

impl AsRawFd for Tap {
    fn as_raw_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}
