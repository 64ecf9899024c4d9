//! What an agent and an AS both tell, and what an agent alone does, for people.

use std::{fmt::Write as _, net::SocketAddr};

use anyhow::Result;
use sip_control::b2bua::CallSummary;
use translator_user::control::Stats;
use ue_agent::{ProgramSession, Service, api};

use super::table::printable;

fn service(service: &Service) -> String {
    service.listen.map_or_else(
        || format!("{} client", service.protocol),
        |port| format!("{} on port {port}", service.protocol),
    )
}

pub fn session(session: &ProgramSession) -> String {
    let remote =
        session.remote.map_or_else(|| "ringing".to_owned(), |remote| format!("peer at {remote}"));
    format!(
        "session {} with {}: {}, {remote}\n",
        session.id.0,
        printable(&session.peer),
        service(&session.service)
    )
}

pub fn state(call: &CallSummary) -> &'static str {
    match call {
        CallSummary { established: false, .. } => "ringing",
        CallSummary { held: true, .. } => "held",
        CallSummary { optimized: true, .. } => "optimized",
        _ => "anchored",
    }
}

pub fn call(call: &CallSummary) -> String {
    let state = state(call);
    let streams = call.streams.iter().map(|stream| {
        let [a, b] = stream.remotes.map(|remote| {
            remote.map_or("-".to_owned(), |remote| {
                SocketAddr::new(remote.address, remote.port).to_string()
            })
        });
        format!("  {} {a} <-> {b}, binding {}\n", stream.protocol, stream.anchor.id)
    });
    format!(
        "{} -> {}: {state}\n  call {}\n{}",
        printable(&call.caller),
        printable(&call.callee),
        call.id,
        streams.collect::<String>()
    )
}

pub fn listed(items: impl IntoIterator<Item = String>) -> String {
    Some(printable(&items.into_iter().collect::<Vec<_>>().join(", ")))
        .filter(|list| !list.is_empty())
        .unwrap_or_else(|| "none".to_owned())
}

fn counters(stats: Option<&Stats>) -> String {
    let Some(stats) = stats else { return "  does not answer\n".to_owned() };
    let [packets, drops] = [&stats.packets, &stats.drops].map(|counters| {
        listed(
            counters
                .iter()
                .filter(|(_, count)| **count > 0)
                .map(|(name, count)| format!("{name} {count}")),
        )
    });
    format!(
        "  bindings     {} of {}\n  held         {} bytes\n  \
         packets      {packets}\n  dropped      {drops}\n",
        stats.bindings, stats.capacity, stats.buffered_bytes
    )
}

pub fn agent_status(status: &api::Status) -> Result<String> {
    let mut text = String::new();
    let place = status
        .interface
        .as_ref()
        .zip(status.address)
        .map(|(interface, address)| format!("{interface} as {address}"));
    writeln!(
        text,
        "user           {} ({}registered)",
        printable(&status.user),
        if status.registered { "" } else { "not " }
    )?;
    writeln!(text, "device         {}", listed(status.device.clone()))?;
    writeln!(text, "internal       {}", status.internal_address)?;
    writeln!(text, "on             {}", listed(place))?;
    writeln!(text, "proxy          {}", listed(status.proxy.map(|proxy| proxy.to_string())))?;
    writeln!(text, "usable         {}", listed(status.usable.clone()))?;
    writeln!(text, "handovers      {}\ncalls          {}", status.handovers, status.calls)?;
    writeln!(text, "accepting      {}", listed(status.accepting.iter().map(service)))?;
    text += &store_fault(status.store_fault.as_deref());
    write!(text, "translator\n{}", counters(status.translator.as_ref()))?;
    Ok(text)
}

fn store_fault(fault: Option<&str>) -> String {
    fault.map(|fault| format!("store          {}\n", printable(fault))).unwrap_or_default()
}

pub fn server_status(status: &app_server::api::Status) -> Result<String> {
    let mut text =
        format!("calls          {}\nregistrations  {}\n", status.calls, status.registrations);
    text += &store_fault(status.store_fault.as_deref());
    if let Some(cluster) = &status.cluster {
        writeln!(
            text,
            "name           {}{}",
            printable(&cluster.name),
            if cluster.acts { "" } else { " (stands still)" }
        )?;
        writeln!(text, "cluster        {}", listed(cluster.members.clone()))?;
    }
    for translator in &status.translators {
        write!(
            text,
            "translator     {}\n{}",
            translator.address,
            counters(translator.stats.as_ref())
        )?;
    }
    Ok(text)
}
