//! An AS's sessions, bindings and history as tables.

use std::net::SocketAddr;

use app_server::api::{
    Binding, BindingPage, Contact, HandoverEntry, Session, SessionPage, TranslatorStatus,
};
use serde_json::Value;
use sip_control::b2bua::{CallEvent, CallRecord, Handover, Happening, Side};
use translator_user::control::{Drain, LegInfo};

use super::{
    show::state,
    table::{or_dash, printable, table},
};

pub fn sessions(page: SessionPage) -> String {
    let rows = page.sessions.into_iter().map(|call| {
        let id = call.id.to_string();
        let state = state(&call).to_owned();
        [
            id,
            state,
            call.caller,
            call.callee,
            call.started.to_string(),
            call.handover_count.to_string(),
        ]
    });
    table("SESSION STATE CALLER CALLEE STARTED HANDOVERS", rows)
}

fn handover_cells(handover: &Handover) -> [String; 5] {
    let Handover { at, leg, from, to, held_ms } = handover;
    [
        at.to_string(),
        leg.to_string(),
        or_dash(*from),
        or_dash(*to),
        or_dash(held_ms.map(|time| format!("{time} ms"))),
    ]
}

pub fn session(Session { summary: call, bindings }: Session) -> String {
    let [caller, callee, a, b] = [&call.caller, &call.callee, &call.call_ids[0], &call.call_ids[1]]
        .map(|text| printable(text));
    let mut text = format!(
        "session    {}\nstate      {}\nstarted    {}\n\
         leg a      {caller}, Call-ID {a}\n\
         leg b      {callee}, Call-ID {b}\n\n",
        call.id,
        state(&call),
        call.started
    );
    text += &binding_table(&bindings);
    if !call.handovers.is_empty() {
        text += &format!(
            "\n{}",
            table("HANDOVER LEG FROM TO HELD", call.handovers.iter().map(handover_cells))
        );
    }
    text
}

fn leg_cells(binding: &Binding, side: Side, leg: &LegInfo) -> [String; 12] {
    let Binding { translator, session, info } = binding;
    let owner = match (session, info.lease_ms) {
        (Some(session), _) => session.to_string(),
        (None, Some(_)) => format!("call {}", info.label),
        (None, None) => format!("static {}", info.label),
    };
    let own = leg.address.and_then(|peer| info.anchor.address_for(peer)).or(info
        .anchor
        .addresses
        .first()
        .copied());
    let traffic = leg.traffic();
    [
        info.anchor.id.to_string(),
        translator.to_string(),
        owner,
        info.protocol.to_string(),
        side.to_string(),
        or_dash(leg.address.map(|address| SocketAddr::new(address, leg.sends_to[0]))),
        or_dash(own.map(|address| SocketAddr::new(address, info.anchor.ports[side as usize]))),
        traffic.packets.to_string(),
        traffic.bytes.to_string(),
        or_dash(Some(leg.held).filter(|held| *held > 0 || leg.spec.hold)),
        traffic.lost.to_string(),
        traffic.refused.to_string(),
    ]
}

fn binding_table(bindings: &[Binding]) -> String {
    let rows = bindings.iter().flat_map(|one| {
        [leg_cells(one, Side::A, &one.info.a), leg_cells(one, Side::B, &one.info.b)]
    });
    table(
        "BINDING TRANSLATOR OWNER PROTOCOL LEG PEER SENDS-TO PACKETS BYTES HELD LOST REFUSED",
        rows,
    )
}

pub fn binding(binding: Binding) -> String {
    binding_table(&[binding])
}

pub fn bindings(page: BindingPage) -> String {
    let missing = page
        .unreachable
        .iter()
        .map(|address| format!("{address} does not answer, so its bindings are missing\n"));
    binding_table(&page.bindings) + &missing.collect::<String>()
}

pub fn translators(translators: Vec<TranslatorStatus>) -> String {
    let rows = translators.into_iter().map(|TranslatorStatus { address, stats }| {
        let state = stats.as_ref().map_or("unreachable", |stats| match stats.drain {
            Drain::Off => "open",
            _ if stats.bindings == 0 => "drained",
            Drain::Wait => "draining",
            Drain::Move => "moving",
        });
        let counts = stats.map(|stats| {
            [
                stats.bindings,
                stats.capacity,
                stats.buffered_bytes,
                stats.packets.values().sum(),
                stats.drops.values().sum(),
            ]
        });
        let [bindings, capacity, held, packets, drops] =
            std::array::from_fn(|at| or_dash(counts.map(|all| all[at])));
        [address.to_string(), state.to_owned(), bindings, capacity, held, packets, drops]
    });
    table("TRANSLATOR STATE BINDINGS CAPACITY HELD-BYTES PACKETS DROPPED", rows)
}

pub fn registrations(contacts: Vec<Contact>) -> String {
    let rows = contacts
        .into_iter()
        .map(|one| [one.user, one.contact, one.source, one.expires.to_string()]);
    table("USER CONTACT SOURCE EXPIRES", rows)
}

pub fn handovers(entries: Vec<HandoverEntry>) -> String {
    let rows = entries.into_iter().map(|entry| {
        let [at, leg, from, to, held] = handover_cells(&entry.handover);
        [at, entry.session.to_string(), leg, from, to, held]
    });
    table("TIME SESSION LEG FROM TO HELD", rows)
}

pub fn records(records: Vec<CallRecord>) -> String {
    let rows = records.into_iter().map(|record| {
        let length = record
            .answered
            .map(|answered| format!("{:.1} s", (record.ended.0 - answered.0).as_secs_f64()));
        let [a, b] = record.traffic;
        let unsure = if record.traffic_is_complete { "" } else { "+" };
        let [packets, lost] =
            [a.packets + b.packets, a.lost + b.lost].map(|count| format!("{count}{unsure}"));
        let ended = record.ended.to_string();
        let id = record.id.to_string();
        let handovers = record.handover_count.to_string();
        [
            ended,
            id,
            record.caller,
            record.callee,
            or_dash(length),
            handovers,
            packets,
            lost,
            record.reason,
        ]
    });
    table("ENDED SESSION CALLER CALLEE LENGTH HANDOVERS PACKETS LOST REASON", rows)
}

/// One that this release does not know is shown as it came.
pub fn event(event: Value) -> String {
    let Ok(CallEvent { time, session, happening, .. }) = serde_json::from_value(event.clone())
    else {
        return printable(&event.to_string()) + "\n";
    };
    let news = match happening {
        Happening::Established { caller, callee } => format!("established: {caller} -> {callee}"),
        Happening::Handover(Handover { leg, from, to, .. }) => {
            format!("handover of leg {leg}: {} -> {}", or_dash(from), or_dash(to))
        }
        Happening::Held { leg } => format!("held for leg {leg}"),
        Happening::Released { leg } => format!("released for leg {leg}"),
        Happening::Optimized => "optimized".to_owned(),
        Happening::Anchored => "anchored".to_owned(),
        Happening::Moved { leg, to } => {
            format!("moved leg {leg} to {}", SocketAddr::new(to.address, to.port))
        }
        Happening::Reanchored { translator } => format!("re-anchored on {}", or_dash(translator)),
        Happening::Transferred { leg, to } => format!("leg {leg} moved to the device at {to}"),
        Happening::TransferFailed { leg, reason } => format!("leg {leg} stays: {reason}"),
        Happening::Ended { record } => format!("ended: {}", record.reason),
    };
    format!("{time}  {session}  {}\n", printable(&news))
}
