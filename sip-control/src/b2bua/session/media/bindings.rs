//! The life of a call's bindings: asked for, updated, replaced and freed.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    revision::Revision,
    stream::{BindingUpdate, Stream},
};
use crate::{
    b2bua::types::{CallKey, MediaRequest, MediaTicket, Side},
    media::{Anchor, BindingId, MediaCommand, MediaReply, Protocol, Traffic},
    sdp::{MAX_MEDIA_LINES, Sdp},
    time::Time,
};

/// The wait before a translator is asked again grows from the first of these to the second.
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(250);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(30);
/// How long signalling waits for a translator that does not answer. It covers a restart.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a replaced binding stays after both peers know the new one.
const OLD_BINDING_LINGER: Duration = Duration::from_secs(1);
/// How long it stays if they never do.
const OLD_BINDING_TIMEOUT: Duration = Duration::from_secs(40);

type Commands = VecDeque<MediaRequest>;

/// A binding, and the translator that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BindingRef {
    translator: Option<SocketAddr>,
    id: BindingId,
}

/// A replaced binding, kept for the packets that are on their way to it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct OldBinding {
    translator: Option<SocketAddr>,
    id: BindingId,
    #[serde(rename = "at")]
    until: Time,
}

/// What a translator's reply means for the rest of the call.
#[derive(Debug, PartialEq)]
pub enum ReplyOutcome {
    Nothing,
    /// An update is in force. Buffered packets will take this long to leave.
    Updated {
        backlog: Duration,
    },
    /// A media line has a new binding in place of its old one.
    Replaced,
    /// The translator no longer has the line's binding.
    Lost,
    /// The translator will not do what signalling has agreed on, for this reason.
    Refused(String),
    /// A binding is freed. These are its last counters, if the translator still had it.
    Deleted(Option<[Traffic; 2]>),
}

/// All bindings of one call, and the commands for them that are under way.
pub struct Bindings {
    call: CallKey,
    /// By media line.
    streams: Vec<Option<Stream>>,
    old: Vec<OldBinding>,
    /// Given up, and not yet confirmed as freed. Oldest first, as each translator replies.
    deleting: Vec<BindingRef>,
    /// A binding has been replaced, so that even a plain peer may have something to learn.
    was_reanchored: bool,
    /// No command but a deletion is given until then.
    retry_at: Option<Time>,
    /// Since when the translator has not taken a change.
    stalled_since: Option<Time>,
    replies_due: usize,
    /// The media lines whose first bindings are being created.
    allocating: [bool; MAX_MEDIA_LINES],
    allocation_failure: Option<String>,
}

impl Bindings {
    pub fn new(call: CallKey) -> Self {
        Self::restored(call, Vec::new(), Vec::new(), Vec::new(), false)
    }

    /// As they were stored. The translator is asked again at once, whatever its last reply was.
    pub fn restored(
        call: CallKey,
        streams: Vec<Option<Stream>>,
        old: Vec<OldBinding>,
        deleting: Vec<BindingRef>,
        was_reanchored: bool,
    ) -> Self {
        Self {
            call,
            streams,
            old,
            deleting,
            was_reanchored,
            retry_at: None,
            stalled_since: None,
            replies_due: 0,
            allocating: [false; MAX_MEDIA_LINES],
            allocation_failure: None,
        }
    }

    /// The stream of each media line, if it has one.
    pub fn lines(&self) -> &[Option<Stream>] {
        &self.streams
    }

    pub fn line_count(&self) -> usize {
        self.streams.len()
    }

    pub fn stream(&self, line: usize) -> Option<&Stream> {
        self.streams.get(line)?.as_ref()
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.streams.iter().flatten()
    }

    pub fn line_of(&self, id: BindingId) -> Option<usize> {
        self.streams.iter().position(|stream| stream.as_ref().is_some_and(|it| it.id() == id))
    }

    /// Each binding in use, with the ticket for what a translator says of it.
    pub fn tickets(&self) -> impl Iterator<Item = (MediaTicket, BindingId)> {
        self.streams.iter().enumerate().filter_map(|(line, stream)| {
            let stream = stream.as_ref()?;
            Some((self.ticket(line, stream.translator()), stream.id()))
        })
    }

    pub fn old(&self) -> &[OldBinding] {
        &self.old
    }

    pub fn deleting(&self) -> &[BindingRef] {
        &self.deleting
    }

    pub fn was_reanchored(&self) -> bool {
        self.was_reanchored
    }

    pub fn carries_zrtp(&self) -> bool {
        self.streams().any(Stream::carries_zrtp)
    }

    pub fn awaits_reply(&self) -> bool {
        self.replies_due > 0
    }

    pub fn is_allocating(&self) -> bool {
        self.allocating.contains(&true)
    }

    /// When a translator that did not answer is asked again.
    pub fn retry_at(&self) -> Option<Time> {
        self.retry_at
    }

    /// Until when signalling waits for a translator that has not taken a change.
    pub fn stall_ends(&self) -> Option<Time> {
        self.stalled_since.map(|since| since + STALL_TIMEOUT)
    }

    pub fn deadlines(&self) -> impl Iterator<Item = Time> {
        self.old.iter().map(|old| old.until).chain(self.retry_at).chain(self.stall_ends())
    }

    fn ticket(&self, line: usize, translator: Option<SocketAddr>) -> MediaTicket {
        MediaTicket { call: self.call, translator, line }
    }

    fn create(&mut self, line: usize, protocol: Protocol, label: &str, commands: &mut Commands) {
        let command = MediaCommand::Create { label: label.to_owned(), protocol };
        self.replies_due += 1;
        commands.push_back(MediaRequest::new(self.ticket(line, None), command));
    }

    /// Asks for the bindings that the lines of `sdp` lack. Returns whether it can be handled now,
    /// which it also can once that has failed.
    pub fn allocate_for(&mut self, sdp: &Sdp, label: &str, commands: &mut Commands) -> bool {
        if self.allocation_failure.is_some() {
            return true;
        }
        // Otherwise the reply to an earlier update could be taken for the reply to this.
        let may_ask = !self.awaits_reply();
        let mut is_complete = true;
        for (line, media) in sdp.media().iter().enumerate() {
            if media.address.is_none() || self.stream(line).is_some() {
                continue;
            }
            is_complete = false;
            if may_ask {
                self.allocating[line] = true;
                self.create(line, media.protocol, label, commands);
            }
        }
        is_complete
    }

    /// Why [`Self::allocate_for`] has failed, once.
    pub fn take_allocation_failure(&mut self) -> Option<String> {
        self.allocation_failure.take()
    }

    /// Each line takes the transport that `sdp` has for it.
    pub fn use_protocols_of(&mut self, sdp: &Sdp) {
        for (stream, media) in self.streams.iter_mut().zip(sdp.media()) {
            if let Some(stream) = stream {
                stream.use_protocol(media.protocol);
            }
        }
    }

    /// An offer or an answer has come from the leg `from`.
    pub fn note_description(&mut self, from: Side, is_renegotiation: bool) {
        for stream in self.streams.iter_mut().flatten() {
            stream.note_description(from, is_renegotiation);
        }
    }

    /// Tells the translator what a line's binding must be.
    pub fn update(
        &mut self,
        line: usize,
        update: BindingUpdate,
        revisions: Option<[Revision; 2]>,
        commands: &mut Commands,
    ) {
        let Some(stream) = self.streams.get_mut(line).and_then(Option::as_mut) else { return };
        let ticket = MediaTicket { call: self.call, translator: stream.translator(), line };
        let legs = Box::new(update.legs.clone());
        let command = MediaCommand::Update { id: stream.id(), protocol: update.protocol, legs };
        self.replies_due += 1;
        commands.push_back(MediaRequest { ticket, command, signalling: update.signalling });
        stream.note_applied(update, revisions);
    }

    pub fn handle_reply(
        &mut self,
        now: Time,
        ticket: MediaTicket,
        reply: MediaReply,
    ) -> ReplyOutcome {
        if let MediaReply::Deleted(traffic) = reply {
            let oldest = self.deleting.iter().position(|it| it.translator == ticket.translator);
            if let Some(oldest) = oldest {
                self.deleting.remove(oldest);
            }
            return ReplyOutcome::Deleted(traffic);
        }
        let line = ticket.line;
        self.replies_due = self.replies_due.saturating_sub(1);
        if self.streams.len() <= line {
            self.streams.resize(line + 1, None);
        }
        let was_allocating = std::mem::take(&mut self.allocating[line]);
        match (reply, &mut self.streams[line]) {
            (MediaReply::Created(anchor), _) => return self.install(now, ticket, anchor),
            (_, Some(stream)) if stream.is_being_replaced() => {
                self.retry_at = None;
                if stream.fail_replacement() {
                    self.retry_later(now);
                }
            }
            (MediaReply::Updated { backlog }, _) => {
                self.stalled_since.take_if(|_| self.retry_at.is_none());
                return ReplyOutcome::Updated { backlog };
            }
            (MediaReply::Gone, Some(_)) => return ReplyOutcome::Lost,
            (MediaReply::Refused(cause), _) if was_allocating => {
                self.allocation_failure = Some(cause);
            }
            (MediaReply::Unreachable, _) if was_allocating => {
                self.allocation_failure = Some("the media translator does not answer".to_owned());
            }
            (MediaReply::Refused(cause), Some(_)) => return ReplyOutcome::Refused(cause),
            (MediaReply::Unreachable, Some(stream)) => {
                stream.forget_applied();
                self.retry_later(now);
            }
            (_, None) | (MediaReply::Deleted(_), _) => {}
        }
        ReplyOutcome::Nothing
    }

    fn install(&mut self, now: Time, ticket: MediaTicket, anchor: Anchor) -> ReplyOutcome {
        let place = &mut self.streams[ticket.line];
        let new = Stream::new(anchor, ticket.translator, place.as_ref());
        let Some(old) = place.replace(new) else { return ReplyOutcome::Nothing };
        let until = now + OLD_BINDING_TIMEOUT;
        self.old.push(OldBinding { translator: old.translator(), id: old.id(), until });
        self.was_reanchored = true;
        self.stalled_since = None;
        ReplyOutcome::Replaced
    }

    fn retry_later(&mut self, now: Time) {
        let stalled_for = now - *self.stalled_since.get_or_insert(now);
        self.retry_at = Some(now + stalled_for.clamp(FIRST_RETRY_DELAY, LONGEST_RETRY_DELAY));
    }

    /// The translator has shown that it answers again.
    pub fn retry_now(&mut self) {
        self.retry_at = None;
    }

    /// Changes the stream of `line`, which can take note of what only the translator sees.
    pub fn stream_mut(&mut self, line: usize) -> Option<&mut Stream> {
        self.streams.get_mut(line)?.as_mut()
    }

    /// The streams whose bindings are on `translator`.
    pub fn streams_on(&mut self, translator: SocketAddr) -> impl Iterator<Item = &mut Stream> {
        let streams = self.streams.iter_mut().flatten();
        streams.filter(move |stream| stream.translator() == Some(translator))
    }

    /// The line needs a new binding, though its present one may still work.
    pub fn leave(&mut self, line: usize) {
        if let Some(stream) = self.stream_mut(line) {
            stream.leave();
            self.retry_at = None;
        }
    }

    /// The line needs a new binding, because the translator no longer has its present one.
    pub fn lose(&mut self, line: usize) {
        if let Some(stream) = self.stream_mut(line).filter(|stream| stream.takes_updates()) {
            stream.lose();
            self.retry_at = None;
        }
    }

    /// Asks for the new bindings that are wanted, once the translator may be asked.
    pub fn replace(&mut self, now: Time, label: &str, commands: &mut Commands) {
        self.retry_at.take_if(|at| *at <= now);
        // Otherwise the reply to an update could be taken for the reply to this.
        if self.awaits_reply() || self.retry_at.is_some() {
            return;
        }
        for line in 0..self.streams.len() {
            if let Some(stream) = &mut self.streams[line]
                && stream.begin_replacement()
            {
                let protocol = stream.protocol();
                self.create(line, protocol, label, commands);
            }
        }
    }

    /// Both peers know the present bindings, so the replaced ones need not stay long.
    pub fn hasten_old(&mut self, now: Time) {
        for old in &mut self.old {
            old.until = old.until.min(now + OLD_BINDING_LINGER);
        }
    }

    /// Frees the replaced bindings whose time is over, or with no time all. Returns how many.
    pub fn free_old(&mut self, now: Option<Time>, commands: &mut Commands) -> usize {
        let is_over = |old: &mut OldBinding| now.is_none_or(|now| old.until <= now);
        let over: Vec<_> = self.old.extract_if(.., is_over).collect();
        for old in &over {
            self.delete(BindingRef { translator: old.translator, id: old.id }, commands);
        }
        over.len()
    }

    /// Frees a line's binding. Returns whether it had one.
    pub fn free(&mut self, line: usize, commands: &mut Commands) -> bool {
        let Some(stream) = self.streams.get_mut(line).and_then(Option::take) else { return false };
        self.delete(BindingRef { translator: stream.translator(), id: stream.id() }, commands);
        true
    }

    fn delete(&mut self, binding: BindingRef, commands: &mut Commands) {
        self.deleting.push(binding);
        commands.push_back(self.deletion(binding));
    }

    /// After a restart, which may have come before a command left or before its reply was stored.
    pub fn repeat_deletions(&self, commands: &mut Commands) {
        commands.extend(self.deleting.iter().map(|binding| self.deletion(*binding)));
    }

    fn deletion(&self, BindingRef { translator, id }: BindingRef) -> MediaRequest {
        MediaRequest::new(self.ticket(0, translator), MediaCommand::Delete { id })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::b2bua::testing::{ALICE, anchor, at, audio};

    struct Bench {
        bindings: Bindings,
        commands: Commands,
    }

    impl Bench {
        fn allocating() -> Self {
            let bindings = Bindings::new("1".parse().unwrap());
            let mut bench = Self { bindings, commands: Commands::new() };
            assert!(!bench.allocate());
            bench
        }

        fn bound() -> Self {
            let mut bench = Self::allocating();
            assert_eq!(bench.reply(0, MediaReply::Created(anchor(1))), ReplyOutcome::Nothing);
            bench
        }

        fn allocate(&mut self) -> bool {
            self.bindings.allocate_for(&audio(ALICE, 1), "call", &mut self.commands)
        }

        fn reply(&mut self, second: u64, reply: MediaReply) -> ReplyOutcome {
            let ticket = self.commands.pop_front().unwrap().ticket;
            self.bindings.handle_reply(at(second), ticket, reply)
        }

        fn replace(&mut self, second: u64) {
            self.bindings.replace(at(second), "call", &mut self.commands);
        }
    }

    #[test]
    fn a_description_waits_for_its_binding_which_is_asked_for_once() {
        let mut bench = Bench::allocating();
        assert!(!bench.allocate());
        bench.reply(0, MediaReply::Created(anchor(1)));
        assert!(bench.allocate() && bench.commands.is_empty());
    }

    #[test]
    fn a_failed_allocation_lets_the_description_through_with_its_cause() {
        let mut bench = Bench::allocating();
        bench.reply(0, MediaReply::Refused("no ports".to_owned()));
        assert!(bench.allocate());
        assert_eq!(bench.bindings.take_allocation_failure().as_deref(), Some("no ports"));
    }

    #[test]
    fn a_lost_binding_is_asked_for_ever_less_often_until_one_comes() {
        let mut bench = Bench::bound();
        bench.bindings.lose(0);
        for (second, retry) in [(1, 2), (2, 4), (4, 8)] {
            bench.bindings.stalled_since = Some(at(0));
            bench.replace(second);
            bench.reply(second, MediaReply::Unreachable);
            assert_eq!(bench.bindings.retry_at(), Some(at(retry)));
        }
        bench.replace(7);
        assert!(bench.commands.is_empty());
        bench.replace(8);
        assert_eq!(bench.reply(8, MediaReply::Created(anchor(2))), ReplyOutcome::Replaced);
        assert_eq!(bench.bindings.stall_ends(), None);
    }

    #[test]
    fn a_replaced_binding_stays_a_second_after_the_peers_know_the_new_one() {
        let mut bench = Bench::bound();
        bench.bindings.leave(0);
        bench.replace(1);
        bench.reply(1, MediaReply::Created(anchor(2)));
        assert_eq!(bench.bindings.free_old(Some(at(9)), &mut bench.commands), 0);
        bench.bindings.hasten_old(at(9));
        assert_eq!(bench.bindings.free_old(Some(at(10)), &mut bench.commands), 1);
        assert_eq!(bench.commands[0].command, MediaCommand::Delete { id: BindingId(1) });
    }

    #[test]
    fn a_deletion_is_repeated_until_it_is_confirmed() {
        let mut bench = Bench::bound();
        assert!(bench.bindings.free(0, &mut bench.commands));
        bench.commands.clear();
        bench.bindings.repeat_deletions(&mut bench.commands);
        assert_eq!(bench.reply(1, MediaReply::Deleted(None)), ReplyOutcome::Deleted(None));
        bench.bindings.repeat_deletions(&mut bench.commands);
        assert!(bench.commands.is_empty());
    }
}
