//! TC programs as filters of a `clsact` qdisc, for kernels without TCX.
//!
//! A filter belongs to no process, so its name says whose it is: `trim:7` belongs to the translator
//! whose TAP device has the index 7, and `trim:7:clsact` adds that the qdisc is trim's too. The
//! program of a filter whose TAP device has gone passes everything, and the next translator removes
//! it.

use std::{
    fmt, fs, io,
    os::fd::{AsFd, AsRawFd},
};

use aya::programs::ProgramFd;
use daemon_support::netlink::Netlink;
use nix::net::if_::if_nameindex;
use rtnetlink::{
    packet_core::{
        DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, Nla,
        NlasIterator,
    },
    packet_route::{
        RouteNetlinkMessage,
        tc::{TcAttribute, TcHandle, TcMessage, TcOption},
    },
};

use super::direction::Direction;

const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;
/// A priority holds filters of one kind and protocol, so the host's own may have taken the first
/// ones.
const LAST_PRIORITY: u32 = 256;
const DIRECTIONS: [Direction; 2] = [Direction::Ingress, Direction::Egress];

#[derive(Clone, Copy)]
struct Name {
    tap: u32,
    owns_qdisc: bool,
}

impl Name {
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim_end_matches('\0').strip_prefix("trim:")?;
        let tap = text.trim_end_matches(":clsact");
        Some(Self { tap: tap.parse().ok()?, owns_qdisc: tap != text })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "trim:{}{}", self.tap, if self.owns_qdisc { ":clsact" } else { "" })
    }
}

/// One of trim's.
struct Filter {
    /// Its interface, direction, priority and handle.
    place: TcMessage,
    name: Name,
    program_id: u32,
}

impl Filter {
    fn of(mut message: TcMessage) -> Option<Self> {
        let attributes =
            std::mem::replace(&mut message.attributes, vec![TcAttribute::Kind("bpf".into())]);
        if !attributes.contains(&message.attributes[0]) {
            return None;
        }
        // The crate knows no options of this kind, and gives them all as one.
        let options = attributes.iter().find_map(|attribute| match attribute {
            TcAttribute::Options(options) => options.first(),
            _ => None,
        })?;
        let mut bytes = vec![0; options.value_len()];
        options.emit_value(&mut bytes);
        let option = |kind| {
            NlasIterator::new(&bytes[..]).map_while(Result::ok).find(|option| option.kind() == kind)
        };
        Some(Self {
            name: Name::parse(str::from_utf8(option(TCA_BPF_NAME)?.value()).ok()?)?,
            program_id: u32::from_ne_bytes(option(TCA_BPF_ID)?.value().try_into().ok()?),
            place: message,
        })
    }
}

fn id_of(program: &ProgramFd) -> io::Result<u32> {
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", program.as_fd().as_raw_fd()))?;
    let id = facts.lines().find_map(|line| line.strip_prefix("prog_id:")?.trim().parse().ok());
    id.ok_or_else(|| io::Error::other("the kernel does not tell a program's id"))
}

/// The filters of one interface.
pub(super) struct Filters {
    netlink: Netlink,
    ifindex: u32,
}

impl Filters {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::route()?, ifindex })
    }

    /// Those of trim, in the order in which they run.
    pub fn program_ids(&self, direction: Direction) -> io::Result<Vec<u32>> {
        Ok(self.ours(direction)?.iter().map(|filter| filter.program_id).collect())
    }

    /// It runs before the others of its priority.
    pub fn add(&self, direction: Direction, program: &ProgramFd, tap: u32) -> io::Result<()> {
        let creation = NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL;
        let owns_qdisc = match self
            .netlink
            .request(RouteNetlinkMessage::NewQueueDiscipline(self.qdisc()), creation)
        {
            Ok(_) => true,
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {
                self.all_ours()?.iter().any(|filter| filter.name.owns_qdisc)
            }
            Err(error) => return Err(error),
        };
        let mut outcome = Ok(());
        for priority in 1..=LAST_PRIORITY {
            let mut place = self.hook(direction);
            place.header.info = priority << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
            outcome = self.set(place, program, Name { tap, owns_qdisc }, creation);
            if outcome.as_ref().err().and_then(io::Error::raw_os_error) != Some(libc::EINVAL) {
                break;
            }
        }
        outcome
    }

    pub fn replace(
        &self,
        direction: Direction,
        old: &ProgramFd,
        new: &ProgramFd,
    ) -> io::Result<()> {
        let filter = self.find(direction, old)?;
        self.set(filter.place, new, filter.name, NLM_F_ACK | NLM_F_REPLACE)
    }

    pub fn remove(&self, direction: Direction, program: &ProgramFd) -> io::Result<()> {
        self.delete(self.find(direction, program)?)
    }

    fn qdisc(&self) -> TcMessage {
        let mut message = TcMessage::with_index(self.ifindex.cast_signed());
        message.header.handle = TcHandle { major: u16::MAX, minor: 0 };
        message.header.parent = TcHandle::CLSACT;
        message.attributes.push(TcAttribute::Kind("clsact".into()));
        message
    }

    fn hook(&self, direction: Direction) -> TcMessage {
        let mut message = TcMessage::with_index(self.ifindex.cast_signed());
        let minor = if direction == Direction::Ingress {
            TcHandle::MIN_INGRESS
        } else {
            TcHandle::MIN_EGRESS
        };
        message.header.parent = TcHandle { major: u16::MAX, minor };
        message
    }

    fn list(&self, direction: Direction) -> io::Result<Vec<Option<RouteNetlinkMessage>>> {
        self.netlink
            .request(RouteNetlinkMessage::GetTrafficFilter(self.hook(direction)), NLM_F_DUMP)
    }

    fn ours(&self, direction: Direction) -> io::Result<Vec<Filter>> {
        let read = |message| match message {
            Some(RouteNetlinkMessage::NewTrafficFilter(message)) => Filter::of(message),
            _ => None,
        };
        Ok(self.list(direction)?.into_iter().filter_map(read).collect())
    }

    fn all_ours(&self) -> io::Result<Vec<Filter>> {
        let [ingress, egress] = DIRECTIONS.map(|direction| self.ours(direction));
        Ok(ingress?.into_iter().chain(egress?).collect())
    }

    fn find(&self, direction: Direction, program: &ProgramFd) -> io::Result<Filter> {
        let id = id_of(program)?;
        self.ours(direction)?
            .into_iter()
            .find(|filter| filter.program_id == id)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn set(
        &self,
        mut place: TcMessage,
        program: &ProgramFd,
        name: Name,
        flags: u16,
    ) -> io::Result<()> {
        let option = |kind, value: &[u8]| TcOption::Other(DefaultNla::new(kind, value.to_vec()));
        let options = vec![
            option(TCA_BPF_FD, &program.as_fd().as_raw_fd().to_ne_bytes()),
            option(TCA_BPF_NAME, format!("{name}\0").as_bytes()),
            option(TCA_BPF_FLAGS, &TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes()),
        ];
        place.attributes = vec![TcAttribute::Kind("bpf".into()), TcAttribute::Options(options)];
        self.netlink.request(RouteNetlinkMessage::NewTrafficFilter(place), flags).map(drop)
    }

    /// The last filter takes a qdisc of ours with it.
    fn delete(&self, filter: Filter) -> io::Result<()> {
        self.netlink.request(RouteNetlinkMessage::DelTrafficFilter(filter.place), NLM_F_ACK)?;
        let is_unused = |direction| self.list(direction).is_ok_and(|filters| filters.is_empty());
        if filter.name.owns_qdisc && DIRECTIONS.into_iter().all(is_unused) {
            self.netlink
                .request(RouteNetlinkMessage::DelQueueDiscipline(self.qdisc()), NLM_F_ACK)?;
        }
        Ok(())
    }
}

/// Removes from every interface the filters of `tap`, and those of TAP devices that have gone.
pub(super) fn remove_all(tap: Option<u32>) -> io::Result<()> {
    for interface in &if_nameindex()? {
        let filters = Filters::open(interface.index())?;
        // An interface may have gone since it was listed.
        for filter in filters.all_ours().unwrap_or_default() {
            let has_owner = if_nameindex()?.iter().any(|link| link.index() == filter.name.tap);
            if Some(filter.name.tap) == tap || !has_owner {
                filters.delete(filter)?;
            }
        }
    }
    Ok(())
}

/// Removes the filters of a TAP device when it is dropped, as closing a link would.
pub(super) struct FilterGuard {
    pub tap: u32,
}

impl Drop for FilterGuard {
    fn drop(&mut self) {
        if let Err(error) = remove_all(Some(self.tap)) {
            tracing::warn!("cannot remove the TC filters: {error}");
        }
    }
}
