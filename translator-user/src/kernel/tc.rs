//! Attaches TC programs without a link: to TCX, or as [filters](super::filters) where the kernel
//! lacks that.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use aya::{
    programs::{ProgramFd, ProgramInfo, SchedClassifier, loaded_programs},
    util::KernelVersion,
};
use daemon_support::host::Link;

use super::{direction::Direction, filters::Filters};

const BPF_PROG_ATTACH: libc::c_long = 8;
const BPF_PROG_DETACH: libc::c_long = 9;
const BPF_F_REPLACE: u32 = 1 << 2;
const BPF_F_BEFORE: u32 = 1 << 3;

/// Where a program goes among those of its interface. A filter is always put first.
#[derive(Clone, Copy)]
pub(super) enum Position<'a> {
    First,
    Last,
    /// In one step, so that no packet meets neither.
    InPlaceOf(&'a ProgramFd),
}

/// The kernel's `bpf_attr` for attaching, as far as it is used.
#[repr(C)]
struct Attaching {
    ifindex: u32,
    program: i32,
    direction: u32,
    flags: u32,
    replaced: i32,
}

fn bpf(command: libc::c_long, attributes: &Attaching) -> io::Result<()> {
    // SAFETY: the kernel reads as many bytes as it is told, and checks the descriptors in them.
    let status = unsafe {
        libc::syscall(libc::SYS_bpf, command, &raw const *attributes, size_of::<Attaching>())
    };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// It goes by the version, as aya does when it makes a link.
pub(super) fn has_tcx() -> bool {
    KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0))
}

/// Needs `CAP_SYS_ADMIN`.
pub(super) fn programs(link: &Link, direction: Direction) -> io::Result<Vec<ProgramInfo>> {
    if has_tcx() {
        let (_, programs) =
            SchedClassifier::query_tcx(&link.name, direction.into()).map_err(io::Error::other)?;
        return Ok(programs);
    }
    let ids = Filters::open(link.index)?.program_ids(direction)?;
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let mut programs: Vec<ProgramInfo> =
        loaded_programs().flatten().filter(|one| ids.contains(&one.id())).collect();
    programs.sort_by_key(|program| ids.iter().position(|id| *id == program.id()));
    Ok(programs)
}

/// `tap` is the index of the TAP device that the program belongs to.
pub(super) fn attach(
    ifindex: u32,
    direction: Direction,
    program: &ProgramFd,
    position: Position<'_>,
    tap: u32,
) -> io::Result<()> {
    if !has_tcx() {
        let filters = Filters::open(ifindex)?;
        return match position {
            Position::First | Position::Last => filters.add(direction, program, tap),
            Position::InPlaceOf(old) => filters.replace(direction, old, program),
        };
    }
    let (flags, replaced) = match position {
        Position::First => (BPF_F_BEFORE, 0),
        Position::Last => (0, 0),
        Position::InPlaceOf(old) => (BPF_F_REPLACE, old.as_fd().as_raw_fd()),
    };
    let program = program.as_fd().as_raw_fd();
    bpf(
        BPF_PROG_ATTACH,
        &Attaching { ifindex, program, direction: direction as u32, flags, replaced },
    )
}

pub(super) fn detach(ifindex: u32, direction: Direction, program: &ProgramFd) -> io::Result<()> {
    if !has_tcx() {
        return Filters::open(ifindex)?.remove(direction, program);
    }
    let program = program.as_fd().as_raw_fd();
    bpf(
        BPF_PROG_DETACH,
        &Attaching { ifindex, program, direction: direction as u32, flags: 0, replaced: 0 },
    )
}
