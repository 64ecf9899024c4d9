//! The AS's translators: which gets a new binding, which has died, and whether their bindings are
//! still there.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use sip_control::{
    b2bua::{B2bua, CallKey, MediaRequest, MediaTicket},
    media::{BindingId, LegSignalling, MediaCommand, MediaReply},
    time::{Time, earliest},
};
use tokio::sync::mpsc;
use translator_user::{
    Handle,
    control::{
        Credentials, Drain, ExtendedReply, ExtendedRequest, MAX_RENEWED, Reply, Request, Stats,
        carry_out_with,
    },
};

const POLL: Duration = Duration::from_secs(1);
/// While a translator is silent, or calls are leaving it.
const QUICK_POLL: Duration = Duration::from_millis(250);
/// Most calls that leave a translator after one poll, so that their offers do not swamp the rest.
const LEAVING_AT_ONCE: usize = 1000;
const LONGEST_SWEEP: Duration = Duration::from_secs(15);
/// A silent binding outlives its AS by so many media time-outs.
const TIMEOUTS_PER_LEASE: u32 = 5;

#[derive(Clone)]
pub struct PoolConfig {
    pub credentials: Credentials,
    /// A translator that has not answered for this long loses its calls to the others.
    pub patience: Duration,
    /// A call that should have media ends after this long without any; `None` is never.
    pub media_timeout: Option<Duration>,
}

impl Default for PoolConfig {
    fn default() -> Self {
        let patience = Duration::from_secs(5);
        let media_timeout = Some(Duration::from_secs(60));
        Self { credentials: Credentials::default(), patience, media_timeout }
    }
}

struct Member {
    address: SocketAddr,
    handle: Handle,
    /// The last that it gave.
    stats: Option<Stats>,
    created_since_stats: u64,
    silent_since: Option<Time>,
    /// `None` while a poll is on its way.
    poll_at: Option<Time>,
}

impl Member {
    fn drain(&self) -> Drain {
        self.stats.as_ref().map_or(Drain::Off, |stats| stats.drain)
    }

    fn is_open(&self) -> bool {
        self.silent_since.is_none() && self.drain() == Drain::Off
    }

    fn ask_for_encrypted(&self, reports: mpsc::UnboundedSender<Report>) {
        let address = self.address;
        self.handle.submit_extended(ExtendedRequest::Encrypted {}, move |outcome| {
            if let Ok(ExtendedReply::Encrypted(bindings)) = outcome
                && !bindings.is_empty()
            {
                let _ = reports.send(Report::Encrypted(address, bindings));
            }
        });
    }

    fn load(&self) -> u64 {
        self.stats
            .as_ref()
            .map_or(self.created_since_stats, |stats| stats.load(self.created_since_stats))
    }
}

pub(crate) enum Report {
    /// With the command, if another translator may be asked in case of failure.
    Media(MediaTicket, MediaReply, Option<MediaCommand>),
    Stats {
        member: usize,
        asked: Time,
        stats: Option<Box<Stats>>,
    },
    Packets(Vec<(MediaTicket, BindingId)>, Vec<Option<u64>>),
    /// A translator's bindings that carry ZRTP.
    Encrypted(SocketAddr, Vec<BindingId>),
}

pub(crate) struct Pool {
    config: PoolConfig,
    members: Vec<Member>,
    /// Keeps the lines of one offer together.
    last_choice: Option<(CallKey, usize)>,
    sweep_at: Time,
    /// Unbounded, but never longer than the requests that were made.
    sender: mpsc::UnboundedSender<Report>,
    pub reports: mpsc::UnboundedReceiver<Report>,
}

impl Pool {
    pub fn new(addresses: &[SocketAddr], config: PoolConfig) -> Self {
        let member = |&address| Member {
            address,
            handle: Handle::connect_with(address, config.credentials.clone()),
            stats: None,
            created_since_stats: 0,
            silent_since: None,
            poll_at: Some(Time::ZERO),
        };
        let members = addresses.iter().map(member).collect();
        let (sender, reports) = mpsc::unbounded_channel();
        Self { config, members, last_choice: None, sweep_at: Time::ZERO, sender, reports }
    }

    pub fn handles(&self) -> Vec<(SocketAddr, Handle)> {
        self.members.iter().map(|member| (member.address, member.handle.clone())).collect()
    }

    /// What a translator gave at its last poll, unless it has failed one since.
    pub fn polled_stats(&self, address: SocketAddr) -> Option<&Stats> {
        let member = &self.members[self.position(Some(address))?];
        member.stats.as_ref().filter(|_| member.silent_since.is_none())
    }

    fn timeout_or_default(&self) -> Duration {
        self.config.media_timeout.unwrap_or(LONGEST_SWEEP * 4)
    }

    fn position(&self, address: Option<SocketAddr>) -> Option<usize> {
        self.members.iter().position(|member| Some(member.address) == address)
    }

    fn least_loaded(&self, is_fit: impl Fn(&Member) -> bool) -> Option<usize> {
        (0..self.members.len())
            .filter(|at| is_fit(&self.members[*at]))
            .min_by_key(|at| self.members[*at].load())
    }

    pub fn send(&mut self, request: MediaRequest) {
        let MediaRequest { ticket, command, signalling, .. } = request;
        let reply = match (&command, self.position(ticket.translator)) {
            (MediaCommand::Create { .. }, _) => {
                let again = self
                    .last_choice
                    .filter(|(call, at)| *call == ticket.call && self.members[*at].is_open());
                // With none open, one may have come back, or can say why it refuses.
                let choice = (again.map(|(_, at)| at))
                    .or_else(|| self.least_loaded(Member::is_open))
                    .or_else(|| self.least_loaded(|member| member.drain() == Drain::Off))
                    .or_else(|| self.least_loaded(|_| true));
                match choice {
                    Some(at) => return self.create(at, ticket, command, self.members.len() > 1),
                    None => MediaReply::Unreachable,
                }
            }
            (MediaCommand::Update { .. }, Some(at)) if self.members[at].silent_since.is_some() => {
                MediaReply::Unreachable
            }
            (_, Some(at)) => return self.submit(at, ticket, command, signalling, None),
            (MediaCommand::Update { .. }, None) => MediaReply::Gone,
            (MediaCommand::Delete { .. }, None) => MediaReply::Deleted(None),
        };
        let _ = self.sender.send(Report::Media(ticket, reply, None));
    }

    fn create(
        &mut self,
        at: usize,
        mut ticket: MediaTicket,
        command: MediaCommand,
        may_retry: bool,
    ) {
        self.members[at].created_since_stats += 1;
        self.last_choice = Some((ticket.call, at));
        ticket.translator = Some(self.members[at].address);
        let retry = may_retry.then(|| command.clone());
        self.submit(at, ticket, command, Default::default(), retry);
    }

    fn submit(
        &self,
        at: usize,
        ticket: MediaTicket,
        command: MediaCommand,
        signalling: [LegSignalling; 2],
        retry: Option<MediaCommand>,
    ) {
        let reports = self.sender.clone();
        let lease = self.timeout_or_default() * TIMEOUTS_PER_LEASE;
        carry_out_with(&self.members[at].handle, command, signalling, Some(lease), move |reply| {
            let _ = reports.send(Report::Media(ticket, reply, retry));
        });
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest(self.members.iter().map(|member| member.poll_at).chain([Some(self.sweep_at)]))
    }

    pub fn handle_timeout(&mut self, now: Time, b2bua: &mut B2bua) {
        for (at, member) in self.members.iter_mut().enumerate() {
            if member.poll_at.take_if(|due| *due <= now).is_some() {
                let reports = self.sender.clone();
                member.handle.submit(Request::Stats {}, move |outcome| {
                    let stats = if let Ok(Reply::Stats(stats)) = outcome {
                        Some(Box::new(stats))
                    } else {
                        None
                    };
                    let _ = reports.send(Report::Stats { member: at, asked: now, stats });
                });
                if b2bua.call_count() > 0 {
                    member.ask_for_encrypted(self.sender.clone());
                }
            }
        }
        if self.sweep_at <= now {
            self.sweep_at = now + (self.timeout_or_default() / 4).min(LONGEST_SWEEP);
            self.sweep(b2bua);
        }
    }

    /// Renews every lease. The replies show which bindings are gone, and which are silent.
    fn sweep(&self, b2bua: &B2bua) {
        let mut by_member: HashMap<Option<usize>, Vec<_>> = HashMap::new();
        b2bua.bindings().for_each(|used| {
            by_member.entry(self.position(used.0.translator)).or_default().push(used)
        });
        for (at, used) in by_member {
            let Some(member) = at.map(|at| &self.members[at]) else {
                let counts = vec![None; used.len()];
                let _ = self.sender.send(Report::Packets(used, counts));
                continue;
            };
            for chunk in used.chunks(MAX_RENEWED).filter(|_| member.silent_since.is_none()) {
                let reports = self.sender.clone();
                let chunk = chunk.to_vec();
                let bindings = chunk.iter().map(|(_, id)| *id).collect();
                member.handle.submit(Request::Renew { bindings }, move |outcome| {
                    if let Ok(Reply::Renewed(counts)) = outcome {
                        let _ = reports.send(Report::Packets(chunk, counts));
                    }
                });
            }
        }
    }

    pub fn handle_report(&mut self, now: Time, report: Report, b2bua: &mut B2bua) {
        match report {
            Report::Media(ticket, reply, retry) => {
                let retry = retry.filter(|_| !matches!(reply, MediaReply::Created(_))).and_then(
                    |command| {
                        let is_other = |member: &Member| {
                            member.is_open() && Some(member.address) != ticket.translator
                        };
                        Some((self.least_loaded(is_other)?, command))
                    },
                );
                match retry {
                    Some((at, command)) => self.create(at, ticket, command, false),
                    None => b2bua.handle_media_reply(now, ticket, reply),
                }
            }
            Report::Stats { member, asked, stats } => {
                self.handle_stats(now, member, asked, stats, b2bua)
            }
            Report::Encrypted(translator, bindings) => {
                b2bua.note_encrypted(now, translator, &bindings)
            }
            Report::Packets(used, counts) => {
                for (binding, packets) in used.into_iter().zip(counts) {
                    b2bua.note_packets(now, binding, packets, self.config.media_timeout);
                }
            }
        }
    }

    fn handle_stats(
        &mut self,
        now: Time,
        at: usize,
        asked: Time,
        stats: Option<Box<Stats>>,
        b2bua: &mut B2bua,
    ) {
        let has_refuge =
            self.members.iter().enumerate().any(|(other, member)| other != at && member.is_open());
        let member = &mut self.members[at];
        let address = member.address;
        let is_alive = stats.is_some();
        let must_leave = match stats {
            Some(stats) => {
                let has_restarted =
                    member.stats.as_ref().is_some_and(|last| last.started != stats.started);
                if has_restarted {
                    b2bua.resend_bindings(now, address);
                }
                if member.silent_since.take().is_some() || has_restarted {
                    self.sweep_at = now;
                }
                member.stats = Some(*stats);
                member.created_since_stats = 0;
                member.drain() == Drain::Move
            }
            None => now - *member.silent_since.get_or_insert(asked) >= self.config.patience,
        };
        let leaving = if must_leave && has_refuge {
            b2bua.leave_translator(now, address, is_alive, LEAVING_AT_ONCE)
        } else {
            0
        };
        if leaving > 0 {
            let state = if is_alive { "is being drained" } else { "does not answer" };
            tracing::warn!("moving {leaving} calls off the translator at {address}, which {state}");
        }
        member.poll_at =
            Some(now + if is_alive && leaving < LEAVING_AT_ONCE { POLL } else { QUICK_POLL });
    }

    /// Takes a drain order into account before the next poll would show it.
    pub fn note_drain(&mut self, address: SocketAddr, mode: Drain) {
        for member in self.members.iter_mut().filter(|member| member.address == address) {
            member.stats.iter_mut().for_each(|stats| stats.drain = mode);
            member.poll_at = member.poll_at.map(|_| Time::ZERO);
        }
    }
}
