//! The calls that proxies have made, and the commands that change them.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};
use sip_control::{
    media::{Anchor, LegSpec},
    sdp::Sdp,
    time::{Time, Timers},
};

use super::{
    Config, Fault, MAX_DATAGRAM_LEN, Options,
    bencode::Value,
    dialog::{Dialog, MAX_BRANCHES, Told},
    report,
    request::Request,
    shaping::has_loop_mark,
    warnings::Warnings,
};
use crate::{
    Handle,
    control::{self, BindingInfo, ExtendedRequest, Reply},
};

/// How long a call that is on hold may be silent.
const HOLD_TIMEOUT: Duration = Duration::from_secs(3600);
/// A binding that no call renews lasts so many time-outs.
const TIMEOUTS_PER_LEASE: u32 = 5;
const DEFAULT_LIST_LEN: usize = 32;
/// A reply must fit a datagram.
const MAX_LIST_BYTES: usize = 60_000;

#[derive(Serialize, Deserialize)]
pub struct Call {
    pub dialogs: Vec<Dialog>,
    /// A second `delete` for one of these must not be taken for one of the whole call.
    ended_branches: Vec<String>,
    tos: Option<u8>,
    pub created: SystemTime,
    pub last_signal: SystemTime,
    /// All its packets when they were last counted, and when that count or its signalling last
    /// changed.
    #[serde(skip)]
    activity: (u64, Time),
    is_deleted: bool,
    /// What `loop-protect` has written into its descriptions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    loop_mark: Option<String>,
    /// From an offer or an answer, for a `delete` that gives none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    delete_delay: Option<Duration>,
}

pub struct Calls {
    pub config: Config,
    pub options: Options,
    translator: Handle,
    /// Tells our descriptions from those of another relay. A successor takes it from the stored
    /// calls.
    loop_mark: String,
    warnings: Warnings,
    calls: BTreeMap<String, Call>,
    checks: Timers<String>,
}

impl Call {
    fn anchors(&self) -> impl Iterator<Item = &Anchor> {
        self.dialogs.iter().flat_map(|dialog| dialog.streams.iter().flatten())
    }

    fn remove_dialog(&mut self, at: usize, translator: &Handle) {
        let dialog = self.dialogs.remove(at);
        dialog.streams.iter().flatten().for_each(|anchor| free(translator, anchor));
        self.ended_branches.drain(..self.ended_branches.len().saturating_sub(MAX_BRANCHES));
        self.ended_branches.extend(dialog.branch);
    }

    /// The dialog that a description belongs to, and the side that `from` is on.
    fn find(&self, from: &str, request: &Request, is_offer: bool) -> Option<(usize, usize)> {
        let position = |fits: &dyn Fn(&Dialog) -> bool| {
            self.dialogs.iter().position(|dialog| dialog.side_of(from).is_some() && fits(dialog))
        };
        let by_tags =
            request.to_tag.as_deref().and_then(|to| position(&|dialog| dialog.joins(from, to)));
        // An offer on a new branch is a fork. An answer belongs to some offer, whatever branch it
        // names.
        let at = by_tags
            .or_else(|| position(&|dialog| dialog.branch == request.branch))
            .or_else(|| position(&|dialog| !is_offer && dialog.parties[1].tags.is_empty()))
            .or_else(|| position(&|_| !is_offer || request.branch.is_none()))?;
        Some((at, self.dialogs[at].side_of(from)?))
    }
}

impl Calls {
    pub fn new(config: Config, translator: Handle) -> Self {
        Self {
            config,
            options: Options::default(),
            translator,
            loop_mark: format!("{:016x}", RandomState::new().hash_one(())),
            warnings: Warnings::default(),
            calls: BTreeMap::new(),
            checks: Timers::default(),
        }
    }

    pub fn get(&self, call_id: &str) -> Option<&Call> {
        self.calls.get(call_id)
    }

    /// Before the first command, when the clock is at its start.
    pub fn restore(&mut self, call_id: String, call: Call) {
        if let Some(mark) = &call.loop_mark {
            self.loop_mark.clone_from(mark);
        }
        self.calls.insert(call_id.clone(), call);
        self.plan_check(Time::ZERO, &call_id);
    }

    fn plan_check(&mut self, now: Time, call_id: &str) {
        let dialogs = self.calls.get(call_id).into_iter().flat_map(|call| &call.dialogs);
        let unanswered = dialogs.filter(|dialog| !dialog.is_answered());
        let expiries = unanswered.map(|dialog| dialog.offered_at + self.options.offer_timeout);
        self.checks.set(call_id.to_owned(), expiries.chain([now + self.config.timeout]).min());
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.checks.next()
    }

    /// Returns the reply's keys.
    pub async fn handle(
        &mut self,
        now: Time,
        request: &Request,
        is_overloaded: bool,
    ) -> Result<Vec<(&'static str, Value)>, Fault> {
        let call_id = || request.call_id.as_deref().ok_or(Fault::Missing("call-id"));
        let mut reply = match request.command.as_str() {
            "ping" => return Ok(vec![("result", "pong".into())]),
            "offer" | "answer" if self.has_passed_before(request) => {
                request.sdp.iter().map(|sdp| ("sdp", Value::Bytes(sdp.clone()))).collect()
            }
            "offer" if is_overloaded && !self.calls.contains_key(call_id()?) => {
                return Err(Fault::Overloaded);
            }
            "offer" | "answer" => {
                let Told { text, warning } = self.negotiate(now, call_id()?, request).await?;
                let warning = self.warnings.about(request, &self.config.networks, warning);
                [("sdp", Value::Bytes(text))]
                    .into_iter()
                    .chain(warning.map(|text| ("warning", text)))
                    .collect()
            }
            "query" => self.query(call_id()?).await?,
            "delete" if self.calls.contains_key(call_id()?) || request.is_fatal => {
                let report = self.query(call_id()?).await?;
                self.delete(now, call_id()?, request);
                report
            }
            "delete" => vec![("warning", "Call-ID not found or tags didn't match".into())],
            "list" => vec![("calls", self.list(request.limit.unwrap_or(DEFAULT_LIST_LEN)))],
            "" => return Err(Fault::Missing("command")),
            asked if asked.ends_with("recording") => {
                return Err(Fault::Unsupported { what: "recording", asked: asked.to_owned() });
            }
            asked => return Err(Fault::UnknownCommand(asked.to_owned())),
        };
        reply.push(("result", "ok".into()));
        Ok(reply)
    }

    /// Whether `loop-protect` is in force, and the command's description is one that we have made.
    fn has_passed_before(&self, request: &Request) -> bool {
        let call = request.call_id.as_ref().and_then(|call_id| self.calls.get(call_id));
        let is_protected = request.shaping.protects_from_loops
            || call.is_some_and(|call| call.loop_mark.is_some());
        is_protected && request.sdp.as_ref().is_some_and(|sdp| has_loop_mark(sdp, &self.loop_mark))
    }

    /// A command that fails leaves its call as it was.
    async fn negotiate(
        &mut self,
        now: Time,
        call_id: &str,
        request: &Request,
    ) -> Result<Told, Fault> {
        request.check_flags(&[])?;
        let is_offer = request.command == "offer";
        let from = request.from_tag.as_deref().ok_or(Fault::Missing("from-tag"))?;
        let sdp = Sdp::parse(bytes::Bytes::copy_from_slice(
            request.sdp.as_ref().ok_or(Fault::Missing("sdp"))?,
        ))?;
        let call = self.calls.get(call_id);
        let found = call.and_then(|call| call.find(from, request, is_offer));
        match (call, found) {
            (None, _) if !is_offer => return Err(Fault::UnknownCall),
            (_, None) if !is_offer => return Err(Fault::UnknownTag),
            _ if !is_offer && request.to_tag.is_none() => return Err(Fault::Missing("to-tag")),
            (None, _) if self.calls.len() >= self.config.max_calls => {
                return Err(Fault::TooManyCalls);
            }
            (Some(call), None) if call.dialogs.len() >= MAX_BRANCHES => {
                return Err(Fault::TooManyBranches);
            }
            _ => {}
        }
        let before = call.zip(found).map(|(call, (at, _))| call.dialogs[at].clone());
        let before = before.unwrap_or_else(|| Dialog::of_branch(request.branch.clone()));
        let tos = call.and_then(|call| call.tos);
        let tos = if is_offer { request.tos.unwrap_or(tos) } else { tos };
        let mut dialog = before.clone();
        let side = found.map_or(0, |(_, side)| side) ^ usize::from(!is_offer);
        dialog.hear(side, sdp, request, is_offer)?;
        let bound = self.bind(call_id, &mut dialog, side, tos).await;
        let told = bound.and_then(|()| {
            let told = dialog.tell(side, request, &self.config.networks, &self.loop_mark);
            told.filter(|told| told.text.len() < MAX_DATAGRAM_LEN).ok_or(Fault::ReplyTooLong)
        });
        let told = told.inspect_err(|_| {
            let is_old =
                |anchor: &Anchor| before.streams.iter().flatten().any(|old| old.id == anchor.id);
            let added = dialog.streams.iter().flatten().filter(|anchor| !is_old(anchor));
            added.for_each(|anchor| free(&self.translator, anchor));
        })?;
        for (line, stream) in dialog.streams.iter_mut().enumerate() {
            let is_refused = !is_offer
                && dialog.parties[side].media(line).is_none_or(|media| media.address.is_none());
            stream.take_if(|_| is_refused).iter().for_each(|anchor| free(&self.translator, anchor));
        }
        if is_offer {
            dialog.offered_at = now;
        }

        let created = SystemTime::now();
        let (dialogs, ended_branches) = Default::default();
        let new = || Call {
            dialogs,
            ended_branches,
            tos,
            created,
            last_signal: created,
            activity: (0, now),
            is_deleted: false,
            loop_mark: None,
            delete_delay: None,
        };
        let call = self.calls.entry(call_id.to_owned()).or_insert_with(new);
        call.tos = tos;
        call.last_signal = created;
        call.activity.1 = now;
        call.is_deleted = false;
        call.delete_delay = request.delete_delay.or(call.delete_delay);
        if dialog.protects_from_loops() {
            call.loop_mark = Some(self.loop_mark.clone());
        }
        // Signalling puts the next check off, and with it the renewal.
        if found.is_some() && is_offer {
            self.translator.submit(
                control::Request::Renew {
                    bindings: call.anchors().map(|anchor| anchor.id).collect(),
                },
                drop,
            );
        }
        match found {
            Some((at, _)) => call.dialogs[at] = dialog,
            None => call.dialogs.push(dialog),
        }
        self.plan_check(now, call_id);
        Ok(told)
    }

    /// Gives every media line of the party on `side` a binding that fits both descriptions.
    async fn bind(
        &self,
        call_id: &str,
        dialog: &mut Dialog,
        side: usize,
        tos: Option<u8>,
    ) -> Result<(), Fault> {
        for line in 0.. {
            let Some(media) = dialog.parties[side].media(line).cloned() else { break };
            dialog.streams.resize(dialog.streams.len().max(line + 1), None);
            if dialog.streams[line].is_none() && media.address.is_some() {
                let a = LegSpec::default();
                let b = LegSpec::default();
                let label = call_id.to_owned();
                let lease_ms =
                    Some(control::Request::lease_ms(self.config.timeout * TIMEOUTS_PER_LEASE));
                if let Reply::Created(anchor) = self
                    .translator
                    .call(control::Request::Create {
                        protocol: media.protocol,
                        label,
                        a,
                        b,
                        lease_ms,
                    })
                    .await?
                {
                    dialog.streams[line] = Some(anchor);
                }
            }
            if let Some(anchor) = &dialog.streams[line] {
                let legs = Box::new(
                    [0, 1].map(|side| dialog.leg(side, line, anchor, &self.config.networks, tos)),
                );
                let signalling = [0, 1].map(|side| dialog.signalling(side, line));
                let update = ExtendedRequest::Negotiate {
                    binding: anchor.id,
                    protocol: media.protocol,
                    legs,
                    signalling,
                };
                self.translator.call_extended(update).await?;
            }
        }
        Ok(())
    }

    async fn bindings(&self, call: &Call) -> Vec<BindingInfo> {
        let asked = call
            .anchors()
            .map(|anchor| self.translator.call(control::Request::Get { binding: anchor.id }));
        let replies = futures_util::future::join_all(asked).await.into_iter();
        replies
            .filter_map(
                |reply| if let Ok(Reply::Binding(info)) = reply { Some(*info) } else { None },
            )
            .collect()
    }

    async fn query(&self, call_id: &str) -> Result<Vec<(&'static str, Value)>, Fault> {
        let call = self.calls.get(call_id).ok_or(Fault::UnknownCall)?;
        Ok(report::describe(call, &self.bindings(call).await))
    }

    fn list(&self, limit: usize) -> Value {
        let mut room = MAX_LIST_BYTES;
        let fits = |call_id: &&String| {
            room.checked_sub(call_id.len() + 5).inspect(|left| room = *left).is_some()
        };
        Value::List(
            self.calls
                .keys()
                .take(limit)
                .take_while(fits)
                .map(|call_id| call_id.as_str().into())
                .collect(),
        )
    }

    /// Ends the branch or the dialog that the request names, or else the whole call.
    fn delete(&mut self, now: Time, call_id: &str, request: &Request) {
        let Some(call) = self.calls.get_mut(call_id) else { return };
        if request.branch.as_ref().is_some_and(|branch| call.ended_branches.contains(branch)) {
            return;
        }
        let by_branch = call
            .dialogs
            .iter()
            .position(|dialog| dialog.branch.is_some() && dialog.branch == request.branch);
        let tags = request.from_tag.as_deref().zip(request.to_tag.as_deref());
        let by_tags =
            tags.map(|(from, to)| call.dialogs.iter().position(|dialog| dialog.joins(from, to)));
        let named = match (by_branch, by_tags, tags) {
            (Some(at), ..) => Some(at),
            (_, Some(Some(at)), Some((_, to))) if call.dialogs[at].drop_earlier_fork(to) => return,
            (_, Some(Some(at)), _) => Some(at),
            // A fork that failed without a word of SDP must not take the others with it.
            (_, Some(None), _)
                if call.dialogs.len() > 1 || !call.dialogs[0].parties[1].tags.is_empty() =>
            {
                return;
            }
            _ => None,
        };
        let delay = request.delete_delay.or(call.delete_delay).unwrap_or_default();
        if let Some(at) = named.filter(|_| call.dialogs.len() > 1) {
            call.remove_dialog(at, &self.translator);
        } else if delay.is_zero() {
            self.remove(call_id);
        } else {
            call.is_deleted = true;
            self.checks.set(call_id.to_owned(), Some(now + delay));
        }
    }

    fn remove(&mut self, call_id: &str) {
        self.checks.set(call_id.to_owned(), None);
        self.calls
            .remove(call_id)
            .iter()
            .flat_map(Call::anchors)
            .for_each(|anchor| free(&self.translator, anchor));
    }

    /// Looks at one call that is due, and names it if it has changed. A proxy that misses a BYE
    /// never deletes its call.
    pub async fn handle_timeout(&mut self, now: Time) -> Option<String> {
        let call_id = self.checks.pop_due(now)?;
        let call = self.calls.get_mut(&call_id)?;
        let branches = call.dialogs.len();
        let has_expired = |dialog: &Dialog| {
            !dialog.is_answered() && now - dialog.offered_at >= self.options.offer_timeout
        };
        while let Some(at) = call.dialogs.iter().position(has_expired) {
            call.remove_dialog(at, &self.translator);
        }
        let has_changed = call.dialogs.len() < branches;
        let bindings = call.anchors().map(|anchor| anchor.id).collect();
        let packets = match self.translator.call(control::Request::Renew { bindings }).await {
            Ok(Reply::Renewed(counts)) => counts.into_iter().flatten().sum(),
            _ => call.activity.0,
        };
        if packets != call.activity.0 {
            call.activity = (packets, now);
        }
        let limit = if call.dialogs.iter().all(Dialog::may_be_silent) {
            HOLD_TIMEOUT
        } else {
            Duration::ZERO
        };
        let is_ringing = !call.dialogs.iter().any(Dialog::is_answered);
        let is_silent = !is_ringing && now - call.activity.1 >= limit.max(self.config.timeout);
        if call.is_deleted || call.dialogs.is_empty() || is_silent {
            tracing::debug!(call_id = call_id, "timed out");
            self.remove(&call_id);
            return Some(call_id);
        }
        self.plan_check(now, &call_id);
        has_changed.then_some(call_id)
    }
}

fn free(translator: &Handle, anchor: &Anchor) {
    translator.submit(control::Request::Delete { binding: anchor.id }, drop);
}
