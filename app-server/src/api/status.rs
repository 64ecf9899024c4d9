//! The AS as a whole, and its translators.

use std::net::SocketAddr;

use daemon_support::monitoring::Reading;

use schemars::JsonSchema;
use serde::Deserialize;
use sip_control::{registrar::Registration, time::WallClock};

use translator_user::control::Request;

use super::{
    failure::Outcome,
    model::{Contact, DrainOrder, Nothing, Status, TranslatorStatus},
    paging::{MAX_LISTED, Page, bad_cursor, checked_limit, lowest, take_page},
    patterns,
    state::Api,
};
use crate::daemon::node::Node;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhichTranslator {
    /// Its control address, as in --translator.
    #[schemars(extend("pattern" = patterns::socket_address()))]
    address: SocketAddr,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WhichContacts {
    /// Only those under this user name.
    user: Option<String>,
    /// From the `Link` header of the page before.
    #[schemars(extend("pattern" = "^[0-9]{1,2}:"))]
    after: Option<String>,
    /// 1,000 unless given.
    #[schemars(range(min = 1, max = MAX_LISTED))]
    limit: Option<usize>,
}

pub async fn get(api: Api, _: Nothing, _: Nothing) -> Outcome<Status> {
    let status = api.ask(|node| Status {
        calls: node.server().b2bua().call_count(),
        registrations: node.server().registrar().iter().count(),
        translators: Vec::new(),
        store_fault: node.store_fault().map(str::to_owned),
        cluster: node.cluster().map(|cluster| cluster.status(node.clock().now())),
    });
    let status = status.await?;
    Ok(Status { translators: api.translator_statuses().await, ..status })
}

pub async fn translators(api: Api, _: Nothing, _: Nothing) -> Outcome<Vec<TranslatorStatus>> {
    Ok(api.translator_statuses().await)
}

/// The translator keeps the mode, so every AS follows it.
pub async fn drain(
    api: Api,
    which: WhichTranslator,
    DrainOrder { mode }: DrainOrder,
) -> Outcome<TranslatorStatus> {
    api.call(which.address, Request::Drain { mode }).await?;
    tracing::info!("the operator set draining of the translator at {} to {mode:?}", which.address);
    api.ask(move |node| node.note_drain(which.address, mode)).await?;
    Ok(api.translator_status(which.address).await)
}

/// Where a contact stands in the listing. Written as `POSITION:USER`.
#[derive(PartialEq, PartialOrd)]
struct Cursor<'a> {
    user: &'a str,
    /// Among that user's contacts, newest first.
    position: usize,
}

impl<'a> Cursor<'a> {
    fn parse(text: &'a str) -> Outcome<Self> {
        let (position, user) = text.split_once(':').ok_or_else(bad_cursor)?;
        Ok(Self { user, position: position.parse().map_err(|_| bad_cursor())? })
    }
}

fn contact(entry: &Registration, wall_clock: WallClock) -> Contact {
    Contact {
        user: entry.identity.to_string(),
        contact: entry.contact.uri.to_string(),
        source: entry.flow.peer.to_string(),
        expires: wall_clock.timestamp(entry.expires),
    }
}

fn contacts(node: &Node, which: &WhichContacts) -> Outcome<Page<Contact>> {
    let limit = checked_limit(which.limit)?;
    let after = which.after.as_deref().map(Cursor::parse).transpose()?;
    let registrar = node.server().registrar();
    let users = match &which.user {
        Some(user) => vec![user.as_str()],
        None => {
            let all = registrar.by_user().map(|(user, _)| user.as_str());
            // The first may have no contact left to show, and the last shows that there are more.
            lowest(
                all.filter(|user| after.as_ref().is_none_or(|after| *user >= after.user)),
                limit + 2,
                |user| *user,
            )
        }
    };
    let all = users.into_iter().flat_map(|user| {
        registrar
            .of_user(user)
            .enumerate()
            .map(move |(position, entry)| (Cursor { user, position }, entry))
    });
    let mut later = all.filter(|(cursor, _)| Some(cursor) > after.as_ref());
    let page = take_page(&mut later, limit, |(cursor, entry)| {
        cursor.user.len() + entry.contact.uri.as_str().len()
    });
    let next =
        later.next().and(page.last()).map(|(last, _)| format!("{}:{}", last.position, last.user));
    Ok(Page {
        entries: page
            .into_iter()
            .map(|(_, entry)| contact(entry, node.clock().wall_clock()))
            .collect(),
        next,
    })
}

pub async fn registrations(api: Api, which: WhichContacts, _: Nothing) -> Outcome<Page<Contact>> {
    api.ask_for_listing(move |node| contacts(node, &which)).await?
}

pub async fn reading(api: Api) -> Option<Reading> {
    let status = get(api.clone(), Nothing {}, Nothing {}).await.ok()?;
    let translators: Vec<_> =
        status.translators.into_iter().map(|one| (one.address.to_string(), one.stats)).collect();
    let reading = api.ask(move |node| {
        let history = node.history();
        let counts = history.counts();
        Reading::of_translators(&translators)
            .require(node.may_act(), "it reaches neither Redis nor a translator, and stands still")
            .store(status.store_fault.as_deref().or(history.file_fault()))
            .gauge("calls", "Calls that ring or are up", status.calls)
            .gauge("registrations", "Registered contacts", status.registrations)
            .gauge(
                "guests",
                "Addresses that are leased for context transfer",
                node.server().visitor_count(),
            )
            .gauge(
                "cluster_members",
                "ASs with a lease in Redis",
                status.cluster.map_or(0, |own| own.members.len()),
            )
            .counter("calls_established", "Calls that were answered", counts.established)
            .counter("calls_ended", "Calls that have ended, answered or not", counts.ended)
            .counter("handovers", "Handovers, counted for each call", counts.handovers)
            .counter("reanchorings", "Media lines that got a new binding", counts.reanchored)
            .counter(
                "overload_refusals",
                "New calls that got 503 because of overload",
                node.server().calls_turned_away(),
            )
            .counter(
                "rate_refusals",
                "Messages beyond their source's rate",
                node.server().rate_refusals(),
            )
            .counter(
                "call_records_dropped",
                "Records that the file never got",
                history.records_dropped(),
            )
    });
    reading.await.ok()
}
