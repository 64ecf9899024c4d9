//! The XDP programs that trim is measured with and against.

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::PerCpuArray,
    programs::{Xdp, XdpMode},
};
use testbed::Namespace;

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../translator-ebpf/prebuilt/bench.bpf.o");

/// It is detached when dropped.
pub struct BaselineProgram(Ebpf);

impl BaselineProgram {
    /// Counts and drops the UDP packets that arrive.
    pub fn sink(host: &Namespace, interface: &str) -> Result<Self> {
        Self::attach(host, "sink", interface, interface)
    }

    /// Passes UDP packets from one interface to the other, as they are.
    pub fn redirect(host: &Namespace, from: &str, to: &str) -> Result<Self> {
        Self::attach(host, "redirect", from, to)
    }

    fn attach(host: &Namespace, name: &str, interface: &str, way_out: &str) -> Result<Self> {
        host.enter(|| {
            let way_out = nix::net::if_::if_nametoindex(way_out)?;
            let mut ebpf =
                EbpfLoader::new().override_global("WAY_OUT", &way_out, true).load(OBJECT)?;
            let program: &mut Xdp =
                ebpf.program_mut(name).context("the object lacks a program")?.try_into()?;
            program.load()?;
            program.attach(interface, XdpMode::Driver)?;
            Ok(Self(ebpf))
        })
    }

    pub fn counted(&self) -> Result<u64> {
        let counter: PerCpuArray<_, u64> =
            self.0.map("COUNTED").context("the object lacks its map")?.try_into()?;
        Ok(counter.get(&0, 0)?.iter().sum())
    }
}
