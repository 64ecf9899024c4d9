//! The table of calls, and the commands that change them.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
};

use bytes::Bytes;
use sip_control::{
    media::Anchor,
    sdp::Sdp,
    time::{Time, Timers},
};

use super::{
    bindings::Bindings,
    dialog::{Dialog, Rewritten},
    report,
    state::{Call, Deletion, MAX_BRANCHES, Position},
};
use crate::{
    Handle,
    ng::{
        bencode::{Entries, Value},
        command::{request::Request, warnings::Warnings},
        config::{Config, MAX_DATAGRAM_LEN, Options},
        fault::Fault,
        sdp::options::has_loop_mark,
    },
};

const DEFAULT_LIST_LEN: usize = 32;
/// A reply must fit a datagram.
const MAX_LIST_BYTES: usize = 60_000;

/// All calls by their Call-ID, each with the time of its next check.
pub struct CallTable {
    config: Config,
    options: Options,
    bindings: Bindings,
    /// Tells our descriptions from those of another relay. A successor takes it from the stored
    /// calls.
    loop_mark: String,
    warnings: Warnings,
    calls: BTreeMap<String, Call>,
    checks: Timers<String>,
}

impl CallTable {
    pub fn new(config: Config, translator: Handle) -> Self {
        Self {
            bindings: Bindings::new(translator, config.timeout),
            config,
            options: Options::default(),
            loop_mark: format!("{:016x}", RandomState::new().hash_one(())),
            warnings: Warnings::default(),
            calls: BTreeMap::new(),
            checks: Timers::default(),
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn set_options(&mut self, options: Options) {
        self.options = options;
    }

    pub fn get(&self, call_id: &str) -> Option<&Call> {
        self.calls.get(call_id)
    }

    /// Takes up a stored call. This comes before the first command, when the clock is at its start.
    pub fn restore(&mut self, call_id: String, call: Call) {
        if let Some(mark) = call.loop_mark() {
            mark.clone_into(&mut self.loop_mark);
        }
        self.calls.insert(call_id.clone(), call);
        self.plan_check(Time::ZERO, &call_id);
    }

    fn plan_check(&mut self, now: Time, call_id: &str) {
        let call = self.calls.get(call_id);
        let expiry = call.and_then(|call| call.offer_expiry(self.options.offer_timeout));
        let routine = now + self.config.timeout;
        self.checks.set(call_id.to_owned(), Some(expiry.map_or(routine, |at| at.min(routine))));
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.checks.next()
    }

    /// Carries out a command.
    pub async fn handle(
        &mut self,
        now: Time,
        request: &Request,
        is_overloaded: bool,
    ) -> Result<Entries, Fault> {
        let call_id = || request.call_id.as_deref().ok_or(Fault::Missing("call-id"));
        let mut reply = match request.command.as_str() {
            "ping" => return Ok(vec![("result", "pong".into())]),
            "offer" | "answer" if self.is_looping(request) => {
                request.sdp.iter().map(|sdp| ("sdp", Value::Bytes(sdp.clone()))).collect()
            }
            "offer" if is_overloaded && !self.calls.contains_key(call_id()?) => {
                return Err(Fault::Overloaded);
            }
            "offer" | "answer" => {
                let Rewritten { text, warning } = self.negotiate(now, call_id()?, request).await?;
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
    fn is_looping(&self, request: &Request) -> bool {
        let call = request.call_id.as_ref().and_then(|call_id| self.calls.get(call_id));
        let is_protected = request.sdp_options.protects_from_loops
            || call.is_some_and(|call| call.loop_mark().is_some());
        is_protected && request.sdp.as_ref().is_some_and(|sdp| has_loop_mark(sdp, &self.loop_mark))
    }

    /// Carries out an offer or an answer. One that fails leaves its call as it was.
    async fn negotiate(
        &mut self,
        now: Time,
        call_id: &str,
        request: &Request,
    ) -> Result<Rewritten, Fault> {
        request.check_flags(&[])?;
        if request.from_tag.is_none() {
            return Err(Fault::Missing("from-tag"));
        }
        let sdp = request.sdp.as_ref().ok_or(Fault::Missing("sdp"))?;
        let sdp = Sdp::parse(Bytes::copy_from_slice(sdp))?;
        let is_offer = request.is_offer();
        let position = self.locate(call_id, request)?;
        let call = self.calls.get(call_id);
        let before = call.zip(position).map(|(call, position)| &call.dialogs()[position.dialog]);
        let tos = request.tos.filter(|_| is_offer).unwrap_or(call.and_then(Call::tos));
        let from_side = position.map_or(0, |position| position.side);
        let side = if is_offer { from_side } else { 1 - from_side };

        let mut dialog =
            before.cloned().unwrap_or_else(|| Dialog::of_branch(request.branch.clone()));
        dialog.receive(now, side, sdp, request)?;
        let outcome = self.bind_and_rewrite(call_id, &mut dialog, side, request, tos).await;
        let rewritten = outcome.inspect_err(|_| {
            let is_new = |anchor: &&Anchor| {
                before.is_none_or(|before| before.anchors().all(|old| old.id != anchor.id))
            };
            self.bindings.free_all(dialog.anchors().filter(is_new));
        })?;
        if !is_offer {
            dialog.take_refused(side).for_each(|anchor| self.bindings.free(&anchor));
        }

        let call = self.calls.entry(call_id.to_owned()).or_insert_with(|| Call::new(now));
        // Signalling puts the next check off, and with it the renewal.
        if position.is_some() && is_offer {
            self.bindings.renew(call.anchors());
        }
        call.note_signal(now, request, tos);
        call.put_dialog(position, dialog, &self.loop_mark);
        self.plan_check(now, call_id);
        Ok(rewritten)
    }

    /// Where an offer or an answer belongs. `None` for an offer that may begin a call or a branch.
    fn locate(&self, call_id: &str, request: &Request) -> Result<Option<Position>, Fault> {
        let is_answer = !request.is_offer();
        let call = self.calls.get(call_id);
        match (call, call.and_then(|call| call.find(request))) {
            (None, _) if is_answer => Err(Fault::UnknownCall),
            (_, None) if is_answer => Err(Fault::UnknownTag),
            _ if is_answer && request.to_tag.is_none() => Err(Fault::Missing("to-tag")),
            (None, _) if self.calls.len() >= self.config.max_calls => Err(Fault::TooManyCalls),
            (Some(call), None) if call.dialogs().len() >= MAX_BRANCHES => {
                Err(Fault::TooManyBranches(MAX_BRANCHES))
            }
            (_, position) => Ok(position),
        }
    }

    async fn bind_and_rewrite(
        &self,
        call_id: &str,
        dialog: &mut Dialog,
        side: usize,
        request: &Request,
        tos: Option<u8>,
    ) -> Result<Rewritten, Fault> {
        let networks = &self.config.networks;
        self.bindings.negotiate(call_id, dialog, side, networks, tos).await?;
        let rewritten = dialog.rewrite(side, request, networks, &self.loop_mark);
        rewritten.filter(|sdp| sdp.text.len() < MAX_DATAGRAM_LEN).ok_or(Fault::ReplyTooLong)
    }

    async fn query(&self, call_id: &str) -> Result<Entries, Fault> {
        let call = self.calls.get(call_id).ok_or(Fault::UnknownCall)?;
        Ok(report::describe(call, &self.bindings.read(call.anchors()).await))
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

    fn delete(&mut self, now: Time, call_id: &str, request: &Request) {
        let Some(call) = self.calls.get_mut(call_id) else { return };
        match call.delete(request) {
            Deletion::Nothing => {}
            Deletion::Dialog(dialog) => self.bindings.free_all(dialog.anchors()),
            Deletion::Call(delay) if delay.is_zero() => self.remove(call_id),
            Deletion::Call(delay) => self.checks.set(call_id.to_owned(), Some(now + delay)),
        }
    }

    fn remove(&mut self, call_id: &str) {
        self.checks.set(call_id.to_owned(), None);
        if let Some(call) = self.calls.remove(call_id) {
            self.bindings.free_all(call.anchors());
        }
    }

    /// Checks one call that is due, and names it if it has changed. A proxy that misses a BYE never
    /// deletes its call.
    pub async fn handle_timeout(&mut self, now: Time) -> Option<String> {
        let call_id = self.checks.pop_due(now)?;
        let call = self.calls.get_mut(&call_id)?;
        let mut has_changed = false;
        while let Some(dialog) = call.pop_unanswered(now, self.options.offer_timeout) {
            self.bindings.free_all(dialog.anchors());
            has_changed = true;
        }
        if let Some(packets) = self.bindings.renew_and_count(call.anchors()).await {
            call.note_packets(now, packets);
        }
        if call.is_over(now, self.config.timeout) {
            tracing::debug!(call_id = call_id, "timed out");
            self.remove(&call_id);
            return Some(call_id);
        }
        self.plan_check(now, &call_id);
        has_changed.then_some(call_id)
    }
}
