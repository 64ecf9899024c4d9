//! What calls ask of the translator.

use std::time::Duration;

use futures_util::future::join_all;
use sip_control::media::{Anchor, LegSpec, Protocol};

use super::dialog::Dialog;
use crate::{
    Handle,
    control::{BindingInfo, ExtendedRequest, Reply, Request},
    ng::{config::Networks, fault::Fault},
};

/// A binding that no call renews lasts so many media time-outs.
const TIMEOUTS_PER_LEASE: u32 = 5;

/// Creates, updates, renews and frees bindings.
pub struct Bindings {
    translator: Handle,
    lease: Duration,
}

impl Bindings {
    pub fn new(translator: Handle, media_timeout: Duration) -> Self {
        Self { translator, lease: media_timeout.saturating_mul(TIMEOUTS_PER_LEASE) }
    }

    /// Gives every media line of the party on `side` a binding that fits both descriptions.
    pub async fn negotiate(
        &self,
        call_id: &str,
        dialog: &mut Dialog,
        side: usize,
        networks: &Networks,
        tos: Option<u8>,
    ) -> Result<(), Fault> {
        for line in 0.. {
            let Some(media) = dialog.party(side).media(line) else { break };
            let protocol = media.protocol;
            let needs_binding = media.address.is_some() && dialog.anchor(line).is_none();
            let created = if needs_binding { self.create(call_id, protocol).await? } else { None };
            dialog.add_line(line, created);
            let Some(anchor) = dialog.anchor(line) else { continue };
            let update = ExtendedRequest::Negotiate {
                binding: anchor.id,
                protocol,
                legs: Box::new(dialog.legs(line, anchor, networks, tos)),
                signalling: dialog.signalling(line),
            };
            self.translator.call_extended(update).await?;
        }
        Ok(())
    }

    async fn create(&self, call_id: &str, protocol: Protocol) -> Result<Option<Anchor>, Fault> {
        let request = Request::Create {
            protocol,
            label: call_id.to_owned(),
            a: LegSpec::default(),
            b: LegSpec::default(),
            lease_ms: Some(Request::lease_ms(self.lease)),
        };
        let Reply::Created(anchor) = self.translator.call(request).await? else { return Ok(None) };
        Ok(Some(anchor))
    }

    /// Those of the bindings that the translator still has, with their counters.
    pub async fn read(&self, anchors: impl Iterator<Item = &Anchor>) -> Vec<BindingInfo> {
        let asked = anchors.map(|anchor| self.translator.call(Request::Get { binding: anchor.id }));
        let info = |reply| match reply {
            Ok(Reply::Binding(info)) => Some(*info),
            _ => None,
        };
        join_all(asked).await.into_iter().filter_map(info).collect()
    }

    /// Renews the leases, without waiting for the reply.
    pub fn renew<'a>(&self, anchors: impl Iterator<Item = &'a Anchor>) {
        self.translator.submit(renewal(anchors), drop);
    }

    /// Renews the leases, and returns how many packets the bindings have carried.
    pub async fn renew_and_count(&self, anchors: impl Iterator<Item = &Anchor>) -> Option<u64> {
        let Ok(Reply::Renewed(counts)) = self.translator.call(renewal(anchors)).await else {
            return None;
        };
        Some(counts.into_iter().flatten().sum())
    }

    pub fn free(&self, anchor: &Anchor) {
        self.translator.submit(Request::Delete { binding: anchor.id }, drop);
    }

    pub fn free_all<'a>(&self, anchors: impl Iterator<Item = &'a Anchor>) {
        anchors.for_each(|anchor| self.free(anchor));
    }
}

fn renewal<'a>(anchors: impl Iterator<Item = &'a Anchor>) -> Request {
    Request::Renew { bindings: anchors.map(|anchor| anchor.id).collect() }
}
