//! `trim doctor`: the daemons' start-up checks, without starting one.

use std::net::{SocketAddr, TcpListener, UdpSocket};

use anyhow::Result;
use translator_user::{Error, host::Network, preflight};

use crate::{arguments::DoctorArguments, daemons::block_on};

fn port(address: SocketAddr) -> Result<(), Error> {
    TcpListener::bind(address).and(UdpSocket::bind(address)).map(drop).map_err(|cause| Error::Listen { address, cause })
}

/// Returns whether every check passed.
pub fn run(arguments: &DoctorArguments) -> Result<bool> {
    let mut passed = true;
    let mut report = |outcome: Result<String, Error>| {
        match &outcome {
            Ok(finding) => println!("ok    {finding}"),
            Err(error) => println!("FAIL  {error}"),
        }
        passed &= outcome.is_ok();
        outcome.is_ok()
    };
    let has_kernel = report(preflight::kernel().map(|release| format!("Linux {release}")));
    if report(preflight::privileges().map(|()| "privileges for eBPF and networking".to_owned())) && has_kernel {
        report(preflight::tap().map(|()| "a TAP device can be made".to_owned()));
        report(preflight::programs().map(|()| "the kernel accepts the eBPF programs".to_owned()));
    }
    let network = block_on(async { Ok(Network::read().await?) })?;
    for name in &arguments.interface {
        report(
            preflight::interface(&network, name).map(|link| format!("interface {name}: {}", preflight::describe(link))),
        );
    }
    for &address in &arguments.address {
        report(preflight::address(address).map(|()| format!("address {address}")));
    }
    for &address in &arguments.listen {
        report(port(address).map(|()| format!("port {address} is free")));
    }
    Ok(passed)
}
