//! The AS's translators: which gets a new binding, which has died, and whether their bindings are
//! still there.

mod member;

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use member::{Health, Member};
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

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// While a translator is silent, or calls are leaving it.
const QUICK_POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Most calls that leave a translator after one poll, so that their offers do not swamp the rest.
const MAX_LEAVING: usize = 1000;
const MAX_SWEEP_INTERVAL: Duration = Duration::from_secs(15);
/// A silent binding outlives its AS by so many media time-outs.
const TIMEOUTS_PER_LEASE: u32 = 5;

/// How an AS talks to its translators, and how long it waits for them and for media.
#[derive(Clone)]
pub struct PoolConfig {
    /// What the AS shows a translator, and how it checks that translator.
    pub credentials: Credentials,
    /// A translator that has not answered for this long loses its calls to the others.
    pub patience: Duration,
    /// A call that should have media ends after this long without any; `None` is never.
    pub media_timeout: Option<Duration>,
}

impl Default for PoolConfig {
    fn default() -> Self {
        Self {
            credentials: Credentials::default(),
            patience: Duration::from_secs(5),
            media_timeout: Some(Duration::from_secs(60)),
        }
    }
}

/// A translator's reply, on its way to the task that owns the pool.
pub(crate) enum Report {
    /// With the command, if another translator may be asked in case of failure.
    Media(MediaTicket, MediaReply, Option<MediaCommand>),
    Stats {
        member: usize,
        asked: Time,
        stats: Option<Box<Stats>>,
    },
    /// Bindings that were renewed, and the packets of each; `None` for one that is gone.
    Packets(Vec<(MediaTicket, BindingId)>, Vec<Option<u64>>),
    /// A translator's bindings that carry ZRTP.
    Encrypted(SocketAddr, Vec<BindingId>),
}

/// Spreads bindings over the translators, and moves calls off one that fails or is drained.
pub(crate) struct Pool {
    config: PoolConfig,
    members: Vec<Member>,
    /// The connection to each member.
    handles: Vec<Handle>,
    /// Keeps the lines of one offer together.
    last_choice: Option<(CallKey, usize)>,
    sweep_at: Time,
    /// Unbounded, but never longer than the requests that were made.
    sender: mpsc::UnboundedSender<Report>,
    reports: mpsc::UnboundedReceiver<Report>,
}

impl Pool {
    pub fn new(addresses: &[SocketAddr], config: PoolConfig) -> Self {
        let connect =
            |address: &SocketAddr| Handle::connect_with(*address, config.credentials.clone());
        let (sender, reports) = mpsc::unbounded_channel();
        Self {
            members: addresses.iter().copied().map(Member::new).collect(),
            handles: addresses.iter().map(connect).collect(),
            config,
            last_choice: None,
            sweep_at: Time::ZERO,
            sender,
            reports,
        }
    }

    pub fn handles(&self) -> Vec<(SocketAddr, Handle)> {
        self.members.iter().map(Member::address).zip(self.handles.iter().cloned()).collect()
    }

    /// What a translator gave at its last poll, unless it has failed one since.
    pub fn polled_stats(&self, address: SocketAddr) -> Option<&Stats> {
        self.members[self.position(Some(address))?].current_stats()
    }

    /// Cancel safe.
    pub async fn next_report(&mut self) -> Option<Report> {
        self.reports.recv().await
    }

    pub fn try_next_report(&mut self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    fn timeout_or_default(&self) -> Duration {
        self.config.media_timeout.unwrap_or(MAX_SWEEP_INTERVAL * 4)
    }

    fn position(&self, address: Option<SocketAddr>) -> Option<usize> {
        self.members.iter().position(|member| Some(member.address()) == address)
    }

    fn least_loaded(&self, is_eligible: impl Fn(&Member) -> bool) -> Option<usize> {
        (0..self.members.len())
            .filter(|at| is_eligible(&self.members[*at]))
            .min_by_key(|at| self.members[*at].load())
    }

    /// The member that gets a new binding of this call.
    fn choose_for(&self, call: CallKey) -> Option<usize> {
        if let Some((last, at)) = self.last_choice
            && last == call
            && self.members[at].is_open()
        {
            return Some(at);
        }
        // With none open, one may have come back, or can say why it refuses.
        self.least_loaded(Member::is_open)
            .or_else(|| self.least_loaded(|member| !member.is_draining()))
            .or_else(|| self.least_loaded(|_| true))
    }

    /// Carries out a command of the B2BUA. Its reply comes as a report.
    pub fn send(&mut self, request: MediaRequest) {
        let MediaRequest { ticket, command, signalling, .. } = request;
        let reply = match (&command, self.position(ticket.translator)) {
            (MediaCommand::Create { .. }, _) => match self.choose_for(ticket.call) {
                Some(at) => return self.create(at, ticket, command, self.members.len() > 1),
                None => MediaReply::Unreachable,
            },
            (MediaCommand::Update { .. }, Some(at)) if !self.members[at].is_answering() => {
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
        self.members[at].note_created();
        self.last_choice = Some((ticket.call, at));
        ticket.translator = Some(self.members[at].address());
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
        carry_out_with(&self.handles[at], command, signalling, Some(lease), move |reply| {
            let _ = reports.send(Report::Media(ticket, reply, retry));
        });
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest(self.members.iter().map(Member::poll_timeout).chain([Some(self.sweep_at)]))
    }

    pub fn handle_timeout(&mut self, now: Time, b2bua: &mut B2bua) {
        for at in 0..self.members.len() {
            if self.members[at].start_poll(now) {
                self.ask_for_stats(now, at);
                if b2bua.call_count() > 0 {
                    self.ask_for_encrypted(at);
                }
            }
        }
        if self.sweep_at <= now {
            self.sweep_at = now + (self.timeout_or_default() / 4).min(MAX_SWEEP_INTERVAL);
            self.sweep(b2bua);
        }
    }

    fn ask_for_stats(&self, asked: Time, member: usize) {
        let reports = self.sender.clone();
        self.handles[member].submit(Request::Stats {}, move |outcome| {
            let stats = match outcome {
                Ok(Reply::Stats(stats)) => Some(Box::new(stats)),
                _ => None,
            };
            let _ = reports.send(Report::Stats { member, asked, stats });
        });
    }

    fn ask_for_encrypted(&self, at: usize) {
        let reports = self.sender.clone();
        let address = self.members[at].address();
        self.handles[at].submit_extended(ExtendedRequest::Encrypted {}, move |outcome| {
            if let Ok(ExtendedReply::Encrypted(bindings)) = outcome
                && !bindings.is_empty()
            {
                let _ = reports.send(Report::Encrypted(address, bindings));
            }
        });
    }

    /// Renews every lease. The replies show which bindings are gone, and which are silent.
    fn sweep(&self, b2bua: &B2bua) {
        let mut by_member: HashMap<Option<usize>, Vec<_>> = HashMap::new();
        for (ticket, id) in b2bua.bindings() {
            by_member.entry(self.position(ticket.translator)).or_default().push((ticket, id));
        }
        for (at, used) in by_member {
            match at {
                Some(at) if self.members[at].is_answering() => {
                    used.chunks(MAX_RENEWED).for_each(|chunk| self.renew(at, chunk.to_vec()));
                }
                Some(_) => {}
                None => {
                    let all_gone = vec![None; used.len()];
                    let _ = self.sender.send(Report::Packets(used, all_gone));
                }
            }
        }
    }

    fn renew(&self, at: usize, used: Vec<(MediaTicket, BindingId)>) {
        let reports = self.sender.clone();
        let bindings = used.iter().map(|(_, id)| *id).collect();
        self.handles[at].submit(Request::Renew { bindings }, move |outcome| {
            if let Ok(Reply::Renewed(counts)) = outcome {
                let _ = reports.send(Report::Packets(used, counts));
            }
        });
    }

    pub fn handle_report(&mut self, now: Time, report: Report, b2bua: &mut B2bua) {
        match report {
            Report::Media(ticket, reply, retry) => {
                let is_other = |member: &Member| {
                    member.is_open() && Some(member.address()) != ticket.translator
                };
                if let Some(command) = retry
                    && !matches!(reply, MediaReply::Created(_))
                    && let Some(other) = self.least_loaded(is_other)
                {
                    self.create(other, ticket, command, false);
                } else {
                    b2bua.handle_media_reply(now, ticket, reply);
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
        let health = match stats {
            Some(stats) => self.members[at].note_stats(*stats),
            None => self.members[at].note_no_answer(asked),
        };
        let member = &self.members[at];
        let address = member.address();
        if health == Health::Restarted {
            b2bua.resend_bindings(now, address);
        }
        if matches!(health, Health::Restarted | Health::Recovered) {
            self.sweep_at = now;
        }
        let is_alive = member.is_answering();
        let mut leaving = 0;
        // A member that must be left is not open, so one that is open is another.
        if member.must_be_left(now, self.config.patience)
            && self.members.iter().any(Member::is_open)
        {
            leaving = b2bua.leave_translator(now, address, is_alive, MAX_LEAVING);
        }
        if leaving > 0 {
            let state = if is_alive { "is being drained" } else { "does not answer" };
            tracing::warn!("moving {leaving} calls off the translator at {address}, which {state}");
        }
        let is_calm = is_alive && leaving < MAX_LEAVING;
        self.members[at].plan_poll(now + if is_calm { POLL_INTERVAL } else { QUICK_POLL_INTERVAL });
    }

    /// Takes a drain order into account before the next poll would show it.
    pub fn note_drain(&mut self, address: SocketAddr, mode: Drain) {
        for member in self.members.iter_mut().filter(|member| member.address() == address) {
            member.note_drain(mode);
        }
    }
}
