//! The AS as a whole, and its translators.

use std::net::SocketAddr;

use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Deserialize;
use sip_control::{registrar::Registration, time::Timestamp};
use translator_user::{
    control::{Reply, Request},
    monitoring::Reading,
};

use super::{Api, Contact, DrainOrder, Nothing, Outcome, Status, TranslatorStatus, checked_limit};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhichTranslator {
    /// Its control address, as in --translator.
    address: SocketAddr,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhichContacts {
    /// Only those under this user name.
    user: Option<String>,
    /// Up to 10,000; 1,000 unless given.
    limit: Option<usize>,
}

impl Api {
    async fn translator_status(&self, address: SocketAddr) -> TranslatorStatus {
        let stats =
            if let Ok(Reply::Stats(stats)) = self.call(address, Request::Stats {}).await { Some(stats) } else { None };
        TranslatorStatus { address, stats }
    }

    pub(super) async fn translator_statuses(&self) -> Vec<TranslatorStatus> {
        join_all(self.translators.iter().map(|(address, _)| self.translator_status(*address))).await
    }
}

pub async fn get(api: Api, _: Nothing, _: Nothing) -> Outcome<Status> {
    let status = api.ask(|node| Status {
        calls: node.server.b2bua.call_count(),
        registrations: node.server.registrar.iter().count(),
        translators: Vec::new(),
        store_fault: node.keeper.fault().map(str::to_owned),
        cluster: node.keeper.cluster().map(|cluster| cluster.status(node.clock.now())),
    });
    let status = status.await?;
    Ok(Status { translators: api.translator_statuses().await, ..status })
}

pub async fn translators(api: Api, _: Nothing, _: Nothing) -> Outcome<Vec<TranslatorStatus>> {
    Ok(api.translator_statuses().await)
}

/// The translator keeps the mode, so every AS follows it.
pub async fn drain(api: Api, which: WhichTranslator, DrainOrder { mode }: DrainOrder) -> Outcome<TranslatorStatus> {
    api.call(which.address, Request::Drain { mode }).await?;
    tracing::info!("the operator set draining of the translator at {} to {mode:?}", which.address);
    api.ask(move |node| node.pool.note_drain(which.address, mode)).await?;
    Ok(api.translator_status(which.address).await)
}

pub async fn registrations(api: Api, which: WhichContacts, _: Nothing) -> Outcome<Vec<Contact>> {
    let limit = checked_limit(which.limit)?;
    let contact = |entry: &Registration| Contact {
        user: entry.identity.to_string(),
        contact: entry.contact.uri.to_string(),
        source: entry.flow.peer.to_string(),
        expires: Timestamp(entry.expires),
    };
    api.ask(move |node| match &which.user {
        Some(user) => node.server.registrar.of_user(user).take(limit).map(contact).collect(),
        None => node.server.registrar.iter().take(limit).map(contact).collect(),
    })
    .await
}

pub async fn reading(api: Api) -> Option<Reading> {
    let status = get(api.clone(), Nothing {}, Nothing {}).await.ok()?;
    let translators: Vec<_> = status.translators.into_iter().map(|one| (one.address.to_string(), one.stats)).collect();
    let reading = api.ask(move |node| {
        let (counts, file) = (node.ledger.counts, node.ledger.file.as_ref());
        let records_fault = file.and_then(|file| file.fault.as_deref());
        Reading::of_translators(&translators)
            .require(node.may_act(), "it reaches neither Redis nor a translator, and stands still")
            .store(status.store_fault.as_deref().or(records_fault))
            .gauge("calls", "Calls that ring or are up", status.calls)
            .gauge("registrations", "Registered contacts", status.registrations)
            .gauge("guests", "Addresses that are leased for context transfer", node.server.guest_count())
            .gauge("cluster_members", "ASs with a lease in Redis", status.cluster.map_or(0, |own| own.members.len()))
            .counter("calls_established", "Calls that were answered", counts.established)
            .counter("calls_ended", "Calls that have ended, answered or not", counts.ended)
            .counter("handovers", "Handovers, counted for each call", counts.handovers)
            .counter("reanchorings", "Media lines that got a new binding", counts.reanchored)
            .counter("overload_refusals", "New calls that got 503 because of overload", node.server.calls_turned_away())
            .counter("rate_refusals", "Messages beyond their source's rate", node.server.throttle.refusals)
            .counter("call_records_dropped", "Records that the file never got", file.map_or(0, |file| file.dropped))
    });
    reading.await.ok()
}
