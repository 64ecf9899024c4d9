//! The protocol without its socket.

use std::net::IpAddr;

use bytes::Bytes;
use sip_control::time::Time;
use state_store::{Kind, Store};

use super::{
    bencode::{Entries, Value},
    call::CallTable,
    command,
    config::{Config, MAX_DATAGRAM_LEN, Options},
    fault::Fault,
    reply_cache::ReplyCache,
};
use crate::{Error, Handle};

/// The `ng` protocol without its socket: it takes datagrams, drives a translator, and gives
/// replies.
pub struct Adapter {
    calls: CallTable,
    store: Option<Store>,
    replies: ReplyCache,
}

impl Adapter {
    /// Makes an adapter without calls, whose bindings `translator` will carry.
    pub fn new(config: Config, translator: Handle) -> Self {
        Self {
            calls: CallTable::new(config, translator),
            store: None,
            replies: ReplyCache::default(),
        }
    }

    /// Replaces the default options. Call it before [`Self::keep_in`].
    pub fn set_options(&mut self, options: Options) {
        self.calls.set_options(options);
    }

    /// Takes up the calls in `store`, and keeps it up to date from now on.
    pub fn keep_in(&mut self, store: Store) -> Result<(), Error> {
        store.load(Kind::Call, |call_id, call| self.calls.restore(call_id, call))?;
        self.store = Some(store);
        Ok(())
    }

    fn save(&mut self, call_id: &str) {
        if let Some(store) = &mut self.store {
            store.set(Kind::Call, call_id, self.calls.get(call_id));
        }
    }

    pub(super) fn admits(&self, sender: IpAddr) -> bool {
        let is_trusted = self.calls.config().trusts(sender);
        if !is_trusted {
            tracing::debug!(%sender, "ng: ignored a sender that is not in --ng-trust");
        }
        is_trusted
    }

    /// This is the translator's thread, which must go on releasing packets while the disk is busy.
    async fn commit(&mut self) {
        let Some(store) = self.store.as_mut().filter(|store| store.has_pending()) else { return };
        while store.is_busy() {
            tokio::time::sleep(crate::engine::CHECKPOINT_POLL).await;
        }
        store.commit();
    }

    /// The reply to a datagram; `None` if its sender is not trusted, or it has no cookie to reply
    /// under.
    pub async fn handle(
        &mut self,
        now: Time,
        sender: IpAddr,
        datagram: Bytes,
        is_overloaded: bool,
    ) -> Option<Bytes> {
        if !self.admits(sender) {
            return None;
        }
        let space = datagram.iter().position(|byte| *byte == b' ').filter(|at| *at > 0)?;
        let cookie = datagram.slice(..=space);
        if let Some(reply) = self.replies.get(now, sender, cookie.clone()) {
            return Some(reply);
        }
        let refuse = |fault: Fault| {
            tracing::debug!(%sender, %fault, "ng");
            fault.into_reply()
        };
        let outcome = self.carry_out(now, datagram.slice(cookie.len()..), is_overloaded).await;
        let mut reply = encode(&cookie, outcome.unwrap_or_else(refuse));
        if reply.len() > MAX_DATAGRAM_LEN {
            reply = encode(&cookie, refuse(Fault::ReplyTooLong));
        }
        self.replies.insert(now, sender, cookie.len(), reply.clone());
        Some(reply)
    }

    /// What a command changes is stored before it is answered.
    async fn carry_out(
        &mut self,
        now: Time,
        message: Bytes,
        is_overloaded: bool,
    ) -> Result<Entries, Fault> {
        let request = command::read(&Value::decode(message)?)?;
        let reply = self.calls.handle(now, &request, is_overloaded).await?;
        if let Some(call_id) = request.changed_call() {
            self.save(call_id);
            self.commit().await;
        }
        Ok(reply)
    }

    /// When [`Self::handle_timeout`] must next be called.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.calls.poll_timeout()
    }

    /// Checks one call that is due: renews its bindings, or deletes it if it has timed out.
    pub async fn handle_timeout(&mut self, now: Time) {
        if let Some(call_id) = self.calls.handle_timeout(now).await {
            self.save(&call_id);
        }
        // It also tries again what the disk had no room for.
        self.commit().await;
    }
}

fn encode(cookie: &[u8], entries: Entries) -> Bytes {
    let mut reply = cookie.to_vec();
    Value::dictionary(entries).encode(&mut reply);
    Bytes::from(reply.into_boxed_slice())
}
