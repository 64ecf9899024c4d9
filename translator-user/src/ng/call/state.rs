//! One call: its dialogs, and when each of them and the call itself end.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use sip_control::{media::Anchor, time::Time};

use super::dialog::Dialog;
use crate::ng::command::request::Request;

pub const MAX_BRANCHES: usize = 32;
/// How long a call that is on hold may be silent.
const HOLD_TIMEOUT: Duration = Duration::from_secs(3600);

/// It is stored by the names of its fields.
#[derive(Serialize, Deserialize)]
pub struct Call {
    dialogs: Vec<Dialog>,
    /// A second `delete` for one of these must not be taken for one of the whole call.
    ended_branches: Vec<String>,
    tos: Option<u8>,
    created: SystemTime,
    last_signal: SystemTime,
    /// All its packets, when they were last counted.
    #[serde(skip)]
    packets: u64,
    /// When that count or its signalling last changed.
    #[serde(skip)]
    active_at: Time,
    is_deleted: bool,
    /// What `loop-protect` has written into its descriptions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    loop_mark: Option<String>,
    /// From an offer or an answer, for a `delete` that gives none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    delete_delay: Option<Duration>,
}

/// Where in a call a description belongs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub dialog: usize,
    /// The side of the command's From tag.
    pub side: usize,
}

/// What a `delete` leaves to do.
pub enum Deletion {
    Nothing,
    /// This dialog has left the call, and its bindings must be freed.
    Dialog(Box<Dialog>),
    /// The call must be removed after this delay.
    Call(Duration),
}

impl Call {
    pub fn new(now: Time) -> Self {
        let created = SystemTime::now();
        Self {
            dialogs: Vec::new(),
            ended_branches: Vec::new(),
            tos: None,
            created,
            last_signal: created,
            packets: 0,
            active_at: now,
            is_deleted: false,
            loop_mark: None,
            delete_delay: None,
        }
    }

    pub fn dialogs(&self) -> &[Dialog] {
        &self.dialogs
    }

    pub fn anchors(&self) -> impl Iterator<Item = &Anchor> {
        self.dialogs.iter().flat_map(Dialog::anchors)
    }

    pub fn tos(&self) -> Option<u8> {
        self.tos
    }

    pub fn created(&self) -> SystemTime {
        self.created
    }

    pub fn last_signal(&self) -> SystemTime {
        self.last_signal
    }

    pub fn loop_mark(&self) -> Option<&str> {
        self.loop_mark.as_deref()
    }

    /// The dialog that an offer or an answer belongs to. `None` for an offer that begins a branch.
    pub fn find(&self, request: &Request) -> Option<Position> {
        let from = request.from_tag.as_deref()?;
        let is_offer = request.is_offer();
        let position = |fits: &dyn Fn(&Dialog) -> bool| {
            self.dialogs.iter().position(|dialog| dialog.side_of(from).is_some() && fits(dialog))
        };
        let by_tags =
            request.to_tag.as_deref().and_then(|to| position(&|dialog| dialog.joins(from, to)));
        // An offer on a new branch is a fork. An answer belongs to some offer, whatever branch it
        // names.
        let dialog = by_tags
            .or_else(|| position(&|dialog| dialog.branch() == request.branch.as_ref()))
            .or_else(|| position(&|dialog| !is_offer && !dialog.has_callee()))
            .or_else(|| position(&|_| !is_offer || request.branch.is_none()))?;
        Some(Position { dialog, side: self.dialogs[dialog].side_of(from)? })
    }

    /// Takes an offer or an answer that has succeeded. It also revokes a delayed `delete`.
    pub fn note_signal(&mut self, now: Time, request: &Request, tos: Option<u8>) {
        self.tos = tos;
        self.last_signal = SystemTime::now();
        self.active_at = now;
        self.is_deleted = false;
        self.delete_delay = request.delete_delay.or(self.delete_delay);
    }

    /// Replaces the dialog at `position`, or adds a branch.
    pub fn put_dialog(&mut self, position: Option<Position>, dialog: Dialog, loop_mark: &str) {
        if dialog.protects_from_loops() {
            self.loop_mark = Some(loop_mark.to_owned());
        }
        match position {
            Some(position) => self.dialogs[position.dialog] = dialog,
            None => self.dialogs.push(dialog),
        }
    }

    /// Ends the branch or the dialog that the request names, or else the whole call.
    pub fn delete(&mut self, request: &Request) -> Deletion {
        let branch = request.branch.as_ref();
        if branch.is_some_and(|branch| self.ended_branches.contains(branch)) {
            return Deletion::Nothing;
        }
        let is_forked = self.dialogs.len() > 1;
        let mut named =
            self.dialogs.iter().position(|it| branch.is_some() && it.branch() == branch);
        if let (None, Some(from), Some(to)) = (named, &request.from_tag, &request.to_tag) {
            named = self.dialogs.iter().position(|dialog| dialog.joins(from, to));
            let is_settled = match named {
                Some(at) => self.dialogs[at].drop_earlier_fork(to),
                // A fork that failed without any SDP must not take the others with it.
                None => is_forked || self.dialogs.iter().any(Dialog::has_callee),
            };
            if is_settled {
                return Deletion::Nothing;
            }
        }
        if let Some(at) = named.filter(|_| is_forked) {
            return Deletion::Dialog(Box::new(self.remove_dialog(at)));
        }
        self.is_deleted = true;
        Deletion::Call(request.delete_delay.or(self.delete_delay).unwrap_or_default())
    }

    /// When the first of its unanswered offers is given up.
    pub fn offer_expiry(&self, timeout: Duration) -> Option<Time> {
        self.dialogs.iter().filter_map(|dialog| dialog.offer_expiry(timeout)).min()
    }

    /// Removes a dialog whose offer has had no answer for `timeout`.
    pub fn pop_unanswered(&mut self, now: Time, timeout: Duration) -> Option<Dialog> {
        let has_expired =
            |dialog: &Dialog| dialog.offer_expiry(timeout).is_some_and(|at| at <= now);
        let at = self.dialogs.iter().position(has_expired)?;
        Some(self.remove_dialog(at))
    }

    /// Takes the count of all packets that its bindings have carried.
    pub fn note_packets(&mut self, now: Time, packets: u64) {
        if packets != self.packets {
            self.packets = packets;
            self.active_at = now;
        }
    }

    /// Whether it is deleted, has no branch left, or has been silent for too long since its answer.
    pub fn is_over(&self, now: Time, media_timeout: Duration) -> bool {
        let is_on_hold = self.dialogs.iter().all(Dialog::may_be_silent);
        let timeout = if is_on_hold { media_timeout.max(HOLD_TIMEOUT) } else { media_timeout };
        let is_answered = self.dialogs.iter().any(Dialog::is_answered);
        self.is_deleted || self.dialogs.is_empty() || is_answered && now - self.active_at >= timeout
    }

    fn remove_dialog(&mut self, at: usize) -> Dialog {
        let dialog = self.dialogs.remove(at);
        self.ended_branches.drain(..self.ended_branches.len().saturating_sub(MAX_BRANCHES));
        self.ended_branches.extend(dialog.branch().cloned());
        dialog
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ng::{call::party::audio_at, command::scripted};

    const MINUTE: Duration = Duration::from_secs(60);

    /// Carries out an offer or an answer of the caller's transaction, without bindings.
    fn signal(call: &mut Call, command: &str, flags: &str) {
        let request = scripted(command, &format!("from-tag=a {flags}"));
        let position = call.find(&request);
        let mut dialog = match position {
            Some(position) => call.dialogs[position.dialog].clone(),
            None => Dialog::of_branch(request.branch.clone()),
        };
        let side = usize::from(!request.is_offer());
        dialog.receive(Time::ZERO, side, audio_at("192.0.2.1"), &request).unwrap();
        dialog.add_line(0, None);
        call.put_dialog(position, dialog, "");
    }

    /// A call with the branches `x` and `y`, of which `y` is answered.
    fn forked() -> Call {
        let mut call = Call::new(Time::ZERO);
        signal(&mut call, "offer", "via-branch=x");
        signal(&mut call, "offer", "via-branch=y");
        signal(&mut call, "answer", "via-branch=y to-tag=b");
        call
    }

    #[test]
    fn a_failed_branch_never_takes_the_call_with_it() {
        let mut call = forked();
        let mut delete = |flags| call.delete(&scripted("delete", flags));
        assert!(matches!(delete("from-tag=a to-tag=unknown"), Deletion::Nothing));
        assert!(matches!(delete("from-tag=a via-branch=x"), Deletion::Dialog(_)));
        assert!(matches!(delete("from-tag=a via-branch=x"), Deletion::Nothing));
        assert!(matches!(delete("from-tag=a to-tag=b"), Deletion::Call(Duration::ZERO)));
    }

    #[test]
    fn only_the_unanswered_branch_expires() {
        let mut call = forked();
        assert!(call.pop_unanswered(Time::ZERO, MINUTE).is_none());
        let expired = call.pop_unanswered(Time::ZERO + MINUTE, MINUTE).unwrap();
        assert_eq!(expired.branch().unwrap(), "x");
        assert_eq!(call.offer_expiry(MINUTE), None);
    }

    #[test]
    fn only_new_packets_keep_an_answered_call_alive() {
        let mut call = forked();
        for (minutes, is_over) in [(1, false), (2, true)] {
            let now = Time::ZERO + MINUTE * minutes;
            call.note_packets(now, 50);
            assert_eq!(call.is_over(now, MINUTE), is_over);
        }
    }
}
