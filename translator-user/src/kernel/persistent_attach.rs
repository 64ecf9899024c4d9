//! Attachments that outlive this process, and those that an earlier one left.
//!
//! They are made without links, so the interface holds the program and the program its maps. Pins
//! would need a bpffs mount, which ends with the mount namespace of a service or of
//! `ip netns exec`.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use aya::{
    maps::{MapData, MapInfo},
    programs::{ProgramFd, ProgramInfo, loaded_programs},
};
use daemon_support::{host::Network, netlink::Netlink};
use rtnetlink::{
    LinkUnspec,
    packet_core::NLM_F_ACK,
    packet_route::{
        RouteNetlinkMessage,
        link::{LinkAttribute, LinkXdp},
    },
};

use super::{
    direction::Direction,
    slots::Slots,
    tc::{self, Position},
};
use crate::{Error, error::Doing};

const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
const XDP_FLAGS_REPLACE: u32 = 1 << 4;

/// Exchanges an interface's XDP program in one step, if `old` is what it has now.
fn swap_xdp(
    ifindex: u32,
    old: Option<BorrowedFd<'_>>,
    new: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let number =
        |program: Option<BorrowedFd<'_>>| program.map_or(-1, |program| program.as_raw_fd());
    let flags = LinkXdp::Flags(XDP_FLAGS_DRV_MODE | XDP_FLAGS_REPLACE);
    let xdp = LinkAttribute::Xdp(vec![
        LinkXdp::Fd(number(new)),
        flags,
        LinkXdp::ExpectedFd(number(old).cast_unsigned()),
    ]);
    let link = LinkUnspec::new_with_index(ifindex).append_extra_attribute(xdp).build();
    Netlink::route()?.request(RouteNetlinkMessage::SetLink(link), NLM_F_ACK).map(drop)
}

pub(super) fn detach_xdp(ifindex: u32, program: &ProgramFd) -> io::Result<()> {
    swap_xdp(ifindex, Some(program.as_fd()), None)
}

struct Attached {
    ifindex: u32,
    direction: Direction,
    program: ProgramFd,
}

/// The programs of earlier processes that had the same TAP device.
#[derive(Default)]
pub struct Predecessor {
    tap_ifindex: u32,
    tc: Vec<Attached>,
    xdp: Vec<ProgramFd>,
    /// The interfaces that may have one of `xdp`.
    interfaces: Vec<u32>,
    /// The ids of their arrays of bindings, newest first. A takeover that was cut short leaves two.
    arrays: Vec<u32>,
}

fn maps_of(program: &ProgramInfo) -> Vec<u32> {
    program.map_ids().ok().flatten().unwrap_or_default()
}

impl Predecessor {
    /// The TAP device's programs are replaced last, so they lead to all the others.
    pub fn find(network: &Network, tap: &str) -> Result<Self, Error> {
        let Some(tap) = network.link(tap) else { return Ok(Self::default()) };
        let on_tap = tc::programs(tap, Direction::Ingress).doing("find the running programs")?;
        let is_array = |id: &u32| MapInfo::from_id(*id).is_ok_and(|map| map.name() == b"SLOTS");
        let arrays: Vec<u32> = on_tap.iter().flat_map(maps_of).filter(is_array).collect();
        let is_ours = |program: &ProgramInfo| maps_of(program).iter().any(|id| arrays.contains(id));
        let mut found = Self { tap_ifindex: tap.index, ..Self::default() };
        for link in &network.links {
            for direction in [Direction::Ingress, Direction::Egress] {
                // An interface may have gone since it was listed.
                let programs = tc::programs(link, direction).unwrap_or_default();
                for program in programs.into_iter().filter(is_ours) {
                    let program = program.fd().doing("open a running program")?;
                    found.tc.push(Attached { ifindex: link.index, direction, program });
                    found.interfaces.push(link.index);
                }
            }
        }
        let is_xdp =
            |program: &ProgramInfo| program.name().starts_with(b"xdp_") && is_ours(program);
        found.xdp = loaded_programs()
            .flatten()
            .filter(is_xdp)
            .filter_map(|program| program.fd().ok())
            .collect();
        Ok(Self { arrays, ..found })
    }

    pub fn is_running(&self) -> bool {
        !self.arrays.is_empty()
    }

    /// `None` too if its slots have another size than ours.
    pub fn slots(&self) -> Option<Slots> {
        let array = MapData::from_id(*self.arrays.first()?).ok()?;
        let info = array
            .info()
            .ok()
            .filter(|info| info.value_size() as usize == size_of::<translator_common::Slot>())?;
        Slots::map(&array, info.max_entries()).ok()
    }

    /// In the place of an old program, or on the TAP device in front of it.
    pub(super) fn attach_tc(
        &mut self,
        ifindex: u32,
        direction: Direction,
        program: &ProgramFd,
        tap: u32,
    ) -> io::Result<()> {
        let is_tap = ifindex == self.tap_ifindex;
        let at = self
            .tc
            .iter()
            .position(|old| !is_tap && (old.ifindex, old.direction) == (ifindex, direction));
        let position = match at {
            Some(at) => Position::InPlaceOf(&self.tc[at].program),
            None if is_tap => Position::First,
            None => Position::Last,
        };
        tc::attach(ifindex, direction, program, position, tap)?;
        at.map(|at| self.tc.remove(at));
        Ok(())
    }

    pub(super) fn attach_xdp(&self, ifindex: u32, program: &ProgramFd) -> io::Result<()> {
        let new = Some(program.as_fd());
        let replaces = self.xdp.iter().any(|old| swap_xdp(ifindex, Some(old.as_fd()), new).is_ok());
        if replaces { Ok(()) } else { swap_xdp(ifindex, None, new) }
    }

    /// Detaches what has not been replaced.
    pub fn retire(&mut self) -> Result<(), Error> {
        let mut left = std::mem::take(self);
        for ifindex in left.interfaces {
            // It fails where the interface has another program or none, which is as it should be.
            left.xdp.iter().for_each(|old| drop(detach_xdp(ifindex, old)));
        }
        left.tc.sort_by_key(|old| {
            (old.ifindex == left.tap_ifindex, old.direction == Direction::Ingress)
        });
        left.tc.iter().try_for_each(|Attached { ifindex, direction, program }| {
            tc::detach(*ifindex, *direction, program).doing("detach an old program")
        })
    }
}
