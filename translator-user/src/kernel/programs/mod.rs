//! Loads the eBPF programs, and writes their maps.

mod attach;

use std::net::IpAddr;

pub(crate) use attach::{unused_programs, why_not_xdp};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Array, DevMap, HashMap, Map, MapData, PerCpuArray},
    programs::{SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use translator_common::{Address, Candidates, LOOPBACK_IFINDEX, Lane, Reason, Settings};

use super::{
    filters,
    hop_maps::{self, HopMaps},
    maps::{Plain, missing, take_map},
    persistent_attach::Predecessor,
    slots::{CandidateTable, Slots},
    tc,
};
use crate::{Error, error::Doing};

static OBJECT: &[u8] =
    aya::include_bytes_aligned!("../../../../translator-ebpf/prebuilt/translator.bpf.o");

/// Reads what the programs log.
pub type Logger = EbpfLogger<&'static dyn tracing::log::Log>;

/// The loaded eBPF programs, with their maps and attachments. Dropping it detaches and unloads
/// everything, unless the attachments are persistent.
pub struct Programs {
    ebpf: Ebpf,
    lanes: HashMap<MapData, Plain<Address>, Plain<Lane>>,
    candidates: CandidateTable,
    exits: HashMap<MapData, u32, u8>,
    routing_changes: Array<MapData, u32>,
    counters: PerCpuArray<MapData, u64>,
    attachments: Vec<attach::Attachment>,
    tap_ifindex: u32,
    /// Only on a kernel without TCX.
    filter_guard: Option<filters::FilterGuard>,
    /// With one, attachments take its places and outlive the process.
    predecessor: Option<Predecessor>,
}

/// The verifier's log ends with the instructions that it has refused, and why.
fn last_lines(log: &str) -> Option<String> {
    const SHOWN: usize = 12;
    let lines: Vec<&str> = log.lines().filter(|line| !line.is_empty()).collect();
    (!lines.is_empty()).then(|| lines[lines.len().saturating_sub(SHOWN)..].join("\n"))
}

impl Programs {
    /// Loads the object with room for `slot_count` bindings, and runs every program through the
    /// verifier.
    pub fn load(settings: Settings, slot_count: u32) -> Result<(Self, Slots, Logger), Error> {
        Self::load_without(&[], settings, slot_count)
    }

    /// Leaves out the programs that will never be attached: verifying takes most of a start's time.
    pub(crate) fn load_without(
        unused: &[&str],
        settings: Settings,
        slot_count: u32,
    ) -> Result<(Self, Slots, Logger), Error> {
        let settings = Plain(settings);
        let mut loader = EbpfLoader::new();
        loader.override_global("SETTINGS", &settings, true).map_max_entries("SLOTS", slot_count);
        loader.map_max_entries("CANDIDATES", slot_count);
        // A trial that attaches nothing names the loopback interface.
        let checks_tap = u8::from(!tc::has_tcx() && settings.0.tap_ifindex > LOOPBACK_IFINDEX);
        loader.override_global("CHECKS_TAP", &checks_tap, true);
        // Test builds take the barriers on x86 too, which needs none, so that the tests run them.
        let orders_loads = u8::from(cfg!(debug_assertions) || !cfg!(target_arch = "x86_64"));
        loader.override_global("ORDERS_LOADS", &orders_loads, true);
        loader.map_max_entries("ROUTES", hop_maps::route_capacity(slot_count));
        let mut ebpf = loader.load(OBJECT).doing("load the eBPF object")?;
        for (name, program) in ebpf.programs_mut().filter(|(name, _)| !unused.contains(name)) {
            let outcome = match program {
                aya::programs::Program::Xdp(program) => program.load(),
                aya::programs::Program::SchedClassifier(program) => program.load(),
                _ => Ok(()),
            };
            if let Err(aya::programs::ProgramError::LoadError { io_error, verifier_log }) = &outcome
                && let Some(reason) = last_lines(&verifier_log.to_string())
            {
                let cause = format!("{io_error}; the kernel's verifier says of {name}:\n{reason}");
                return Err(Error::Kernel { action: "load the eBPF programs", cause });
            }
            outcome.doing("load the eBPF programs")?;
        }
        if checks_tap != 0 {
            let mut devices = DevMap::try_from(take_map(&mut ebpf, "TAP")?).doing("open a map")?;
            devices
                .set(0, settings.0.tap_ifindex, None, 0)
                .doing("name the TAP device to the eBPF programs")?;
        }
        let logger = EbpfLogger::init(&mut ebpf).doing("read the eBPF log")?;
        let Map::Array(slots) = take_map(&mut ebpf, "SLOTS")? else {
            return Err(missing("SLOTS"));
        };
        let Map::Array(candidates) = take_map(&mut ebpf, "CANDIDATES")? else {
            return Err(missing("CANDIDATES"));
        };
        let programs = Self {
            candidates: CandidateTable::map(&candidates, slot_count)?,
            lanes: take_map(&mut ebpf, "LANES")?.try_into().doing("open a map")?,
            exits: take_map(&mut ebpf, "EXITS")?.try_into().doing("open a map")?,
            routing_changes: take_map(&mut ebpf, "ROUTING_CHANGES")?
                .try_into()
                .doing("open a map")?,
            counters: take_map(&mut ebpf, "COUNTERS")?.try_into().doing("open a map")?,
            attachments: Vec::new(),
            tap_ifindex: settings.0.tap_ifindex,
            filter_guard: None,
            predecessor: None,
            ebpf,
        };
        Ok((programs, Slots::map(&slots, slot_count)?, logger))
    }

    /// From now on attachments take the places of the predecessor's, and outlive this process.
    pub(crate) fn succeed(&mut self, predecessor: Predecessor) {
        self.predecessor = Some(predecessor);
    }

    pub(crate) fn predecessor(&self) -> Option<&Predecessor> {
        self.predecessor.as_ref()
    }

    /// Detaches those of the predecessor's programs that have not been replaced.
    pub(crate) fn retire_predecessor(&mut self) -> Result<(), Error> {
        self.predecessor.as_mut().map_or(Ok(()), Predecessor::retire)
    }

    /// It can be had once.
    pub(crate) fn take_hop_maps(&mut self) -> Result<HopMaps, Error> {
        HopMaps::take(&mut self.ebpf)
    }

    /// The XDP program of this name.
    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp, Error> {
        self.ebpf
            .program_mut(name)
            .and_then(|program| program.try_into().ok())
            .ok_or_else(|| missing(name))
    }

    /// The TC program of this name.
    pub fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier, Error> {
        self.ebpf
            .program_mut(name)
            .and_then(|program| program.try_into().ok())
            .ok_or_else(|| missing(name))
    }

    /// Has the programs translate the packets for an address, by the slots of `lane`.
    pub fn add_address(&mut self, address: IpAddr, lane: Lane) -> Result<(), Error> {
        self.lanes
            .insert(Plain(address.into()), Plain(lane), 0)
            .doing("add an address to the eBPF map")
    }

    /// Has the programs leave the packets for an address to the host again.
    pub fn remove_address(&mut self, address: IpAddr) -> Result<(), Error> {
        self.lanes.remove(&Plain(address.into())).doing("remove an address from the eBPF map")
    }

    /// Says whose packets the programs hand to the daemon when a leg does not know their sender.
    pub fn set_candidates(&mut self, slot: u32, leg: usize, candidates: Candidates) {
        self.candidates.set(slot, leg, candidates);
    }

    /// Names an Ethernet interface that packets may leave by. If it takes no XDP frames, TC sends
    /// them.
    pub fn set_exit(&mut self, ifindex: u32, takes_xdp: bool) -> Result<(), Error> {
        self.exits.insert(ifindex, u8::from(takes_xdp), 0).doing("change the eBPF map of exits")?;
        self.forget_next_hops()
    }

    /// Makes the next packet of every leg ask the routing table.
    pub fn forget_next_hops(&mut self) -> Result<(), Error> {
        let changes = self.routing_changes.get(&0, 0);
        changes
            .and_then(|changes| self.routing_changes.set(0, changes.wrapping_add(1), 0))
            .doing("outdate the next hops")
    }

    /// How many packets the programs have dealt with for this reason, on all CPUs.
    pub fn counter(&self, reason: Reason) -> u64 {
        self.counters.get(&(reason as u32), 0).map_or(0, |per_cpu| per_cpu.iter().sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No test on x86 can see their effect, and a compiler may drop an exchange whose result nobody
    /// reads.
    #[test]
    fn the_object_has_two_barriers_for_each_copy_of_the_core() {
        const COPIES_OF_THE_CORE: usize = 9;
        let is_exchange =
            |instruction: &&[u8; 8]| matches!(instruction, [0xdb, _, 0, 0, 0xe1, 0, 0, 0]);
        assert!(OBJECT.as_chunks().0.iter().filter(is_exchange).count() >= 2 * COPIES_OF_THE_CORE);
    }
}
