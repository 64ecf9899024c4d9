//! Network devices whose other end is a file.

use std::{
    fs::{File, OpenOptions},
    io::{Read, Write},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::OpenOptionsExt,
    },
    sync::Arc,
};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};

use crate::Namespace;

nix::ioctl_write_ptr_bad!(tun_set_iff, libc::TUNSETIFF, libc::ifreq);
nix::ioctl_write_int_bad!(tun_set_link, libc::TUNSETLINK);
nix::ioctl_write_ptr_bad!(tun_set_carrier, libc::TUNSETCARRIER, libc::c_int);

/// Makes a device without link headers, as cellular modems have, and returns its other end.
pub fn open_tun(namespace: &Namespace, name: &str) -> Result<File> {
    open(namespace, name, libc::IFF_TUN)
}

/// As [`open_tun`], with Ethernet headers.
pub fn open_tap(namespace: &Namespace, name: &str) -> Result<File> {
    open(namespace, name, libc::IFF_TAP)
}

pub fn set_carrier(device: &File, is_on: bool) -> Result<()> {
    // SAFETY: the descriptor is open, and the kernel reads one `int`.
    Ok(unsafe { tun_set_carrier(device.as_raw_fd(), &libc::c_int::from(is_on)) }.map(drop)?)
}

fn open(namespace: &Namespace, name: &str, kind: libc::c_int) -> Result<File> {
    namespace.enter(|| {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request
            .ifr_name
            .iter_mut()
            .zip(name.bytes())
            .for_each(|(to, from)| *to = from as libc::c_char);
        request.ifr_ifru.ifru_flags = (kind | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: the descriptor is open, and the kernel reads and writes one `ifreq`.
        unsafe { tun_set_iff(file.as_raw_fd(), &raw mut request) }?;
        Ok(file)
    })
}

/// Carries packets between two such devices until it is dropped.
pub struct Wire {
    ends: Arc<[File; 2]>,
}

impl Wire {
    pub fn start(ends: [File; 2]) -> Self {
        let ends = Arc::new(ends);
        let wanted = Arc::downgrade(&ends);
        std::thread::spawn(move || {
            let mut packet = vec![0; 1 << 16];
            while let Some(ends) = wanted.upgrade() {
                let _ = poll(
                    &mut ends.each_ref().map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN)),
                    100u8,
                );
                for (mut from, mut to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
                    while let Ok(length) = from.read(&mut packet) {
                        let _ = to.write(&packet[..length]);
                    }
                }
            }
        });
        Self { ends }
    }

    /// Changes the `ARPHRD_` type that the second device says it has. It must be down.
    pub fn set_link_type(&self, kind: u16) -> Result<()> {
        // SAFETY: the descriptor is open, and the argument is an integer.
        Ok(unsafe { tun_set_link(self.ends[1].as_raw_fd(), kind.into()) }.map(drop)?)
    }
}
