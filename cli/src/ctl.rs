//! `trim ctl`: a client for the HTTP APIs of the agent and the AS.

use std::{fmt::Write as _, io::Write as _, net::SocketAddr, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, from_value, json};
use sip_control::{b2bua::CallSummary, media::Protocol, syntax::Uri};
use translator_user::control::Stats;
use ue_agent::{
    HandoverReport, ProgramSession, Service,
    api::{self, CallRequest, HandoverRequest, Problem},
};

/// Longer than a call may ring.
const PATIENCE: Duration = Duration::from_secs(240);

#[derive(Args)]
pub struct CtlArguments {
    /// The API of an agent or an AS
    #[arg(long, global = true, value_name = "IP:PORT", default_value_t = api::DEFAULT_ADDRESS)]
    api: SocketAddr,
    /// Print the API's answer as it is
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the state and the counters
    Status,
    /// List the calls and their media paths
    Calls,
    /// Move all sessions to another interface
    Handover {
        interface: String,
        /// For a single radio: hold the media, switch, and release it on the new interface
        #[arg(long)]
        hard: bool,
    },
    /// Hold all media, and return when it is safe to drop the link. The next link to appear is used
    Announce,
    /// Start a session for a program without SIP, and print where it must send
    Call {
        uri: Uri,
        #[command(flatten)]
        service: ServiceArguments,
    },
    /// From now on, accept sessions for a program without SIP
    Accept {
        #[command(flatten)]
        service: ServiceArguments,
        /// Accept no more
        #[arg(long, conflicts_with = "listen")]
        stop: bool,
    },
    /// List the sessions of programs
    Sessions,
    /// End a program's session
    Hangup { session: u64 },
}

#[derive(Clone, Copy, ValueEnum)]
enum Carrier {
    Udp,
    Tcp,
}

#[derive(Args)]
struct ServiceArguments {
    #[arg(value_enum)]
    protocol: Carrier,
    /// The port that the program listens on; leave it out for a client
    #[arg(long, value_name = "PORT")]
    listen: Option<u16>,
}

impl ServiceArguments {
    fn service(&self) -> Service {
        let protocol = if matches!(self.protocol, Carrier::Udp) { Protocol::Udp } else { Protocol::Tcp };
        Service { protocol, listen: self.listen }
    }
}

pub fn run(arguments: CtlArguments) -> Result<()> {
    let answer = ask(arguments.api, &arguments.action)?;
    let text = if arguments.json {
        format!("{answer}\n")
    } else {
        render(&arguments.action, answer).context("cannot read the answer")?
    };
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn ask(api: SocketAddr, action: &Action) -> Result<Value> {
    let client = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(PATIENCE))
        .build()
        .new_agent();
    let url = |path: &str| format!("http://{api}/v1/{path}");
    let post = |path: &str, body: Value| client.post(url(path)).send_json(body);
    let response = match action {
        Action::Status => client.get(url("status")).call(),
        Action::Calls => client.get(url("calls")).call(),
        Action::Sessions => client.get(url("sessions")).call(),
        Action::Handover { interface, hard } => {
            post("handover", json!(HandoverRequest { interface: Some(interface.clone()), hard: *hard }))
        }
        Action::Announce => post("handover", json!(HandoverRequest { interface: None, hard: true })),
        Action::Call { uri, service } => {
            post("sessions", json!(CallRequest { uri: uri.clone(), service: service.service() }))
        }
        Action::Accept { service, stop: false } => post("accept", json!(service.service())),
        Action::Accept { service, stop: true } => {
            client.delete(url(&format!("accept/{}", service.service().protocol))).call()
        }
        Action::Hangup { session } => client.delete(url(&format!("sessions/{session}"))).call(),
    };
    let mut response = response
        .map_err(|error| anyhow!("no answer from {api} ({error}); start `trim ue` or `trim as`, or name its --api"))?;
    if response.status().is_success() {
        return response
            .body_mut()
            .with_config()
            .limit(64 << 20)
            .read_json()
            .with_context(|| format!("{api} is not a trim API"));
    }
    match response.body_mut().read_json::<Problem>() {
        Ok(problem) => bail!(problem.error),
        Err(_) => bail!("{api} answered {}; this command needs the API of `trim ue`", response.status()),
    }
}

fn render(action: &Action, answer: Value) -> Result<String> {
    Ok(match action {
        Action::Status if answer.get("translators").is_some() => server_status(&from_value(answer)?)?,
        Action::Status => agent_status(&from_value(answer)?)?,
        Action::Calls => from_value::<Vec<CallSummary>>(answer)?.iter().map(call).collect(),
        Action::Sessions => from_value::<Vec<ProgramSession>>(answer)?.iter().map(session).collect(),
        Action::Call { .. } => session(&from_value(answer)?),
        Action::Handover { .. } => {
            let HandoverReport { interface, address, milliseconds } = from_value(answer)?;
            format!("on {interface} as {address} after {milliseconds:.1} ms\n")
        }
        Action::Announce => "media is held; it is safe to drop the link\n".to_owned(),
        Action::Accept { .. } | Action::Hangup { .. } => String::new(),
    })
}

fn service(service: &Service) -> String {
    service
        .listen
        .map_or_else(|| format!("{} client", service.protocol), |port| format!("{} on port {port}", service.protocol))
}

fn session(session: &ProgramSession) -> String {
    let remote = session.remote.map_or_else(|| "ringing".to_owned(), |remote| format!("peer at {remote}"));
    format!("session {} with {}: {}, {remote}\n", session.id.0, session.peer.escape_debug(), service(&session.service))
}

fn call(call: &CallSummary) -> String {
    let state = match call {
        CallSummary { established: false, .. } => "ringing",
        CallSummary { held: true, .. } => "held",
        CallSummary { optimized: true, .. } => "optimized",
        _ => "anchored",
    };
    let streams = call.streams.iter().map(|stream| {
        let [a, b] = stream.remotes.map(|remote| {
            remote.map_or("-".to_owned(), |remote| SocketAddr::new(remote.address, remote.port).to_string())
        });
        format!("  {} {a} <-> {b}, binding {}\n", stream.protocol, stream.anchor.id)
    });
    format!(
        "{} -> {}: {state}\n{}",
        call.caller.escape_debug(),
        call.callee.escape_debug(),
        streams.collect::<String>()
    )
}

fn listed(items: impl IntoIterator<Item = String>) -> String {
    Some(items.into_iter().collect::<Vec<_>>().join(", "))
        .filter(|list| !list.is_empty())
        .unwrap_or_else(|| "none".to_owned())
}

fn counters(stats: Option<&Stats>) -> String {
    let Some(stats) = stats else { return "  does not answer\n".to_owned() };
    let [packets, drops] = [&stats.packets, &stats.drops].map(|counters| {
        listed(counters.iter().filter(|(_, count)| **count > 0).map(|(name, count)| format!("{name} {count}")))
    });
    format!(
        "  bindings     {} of {}\n  held         {} bytes\n  packets      {packets}\n  dropped      {drops}\n",
        stats.bindings, stats.capacity, stats.buffered_bytes
    )
}

fn agent_status(status: &api::Status) -> Result<String> {
    let mut text = String::new();
    let place =
        status.interface.as_ref().zip(status.address).map(|(interface, address)| format!("{interface} as {address}"));
    writeln!(text, "user           {} ({}registered)", status.user, if status.registered { "" } else { "not " })?;
    writeln!(text, "internal       {}", status.internal_address)?;
    writeln!(text, "on             {}", listed(place))?;
    writeln!(text, "proxy          {}", listed(status.proxy.map(|proxy| proxy.to_string())))?;
    writeln!(text, "usable         {}", listed(status.usable.clone()))?;
    writeln!(text, "handovers      {}\ncalls          {}", status.handovers, status.calls)?;
    writeln!(text, "accepting      {}", listed(status.accepting.iter().map(service)))?;
    write!(text, "translator\n{}", counters(status.translator.as_ref()))?;
    Ok(text)
}

fn server_status(status: &app_server::api::Status) -> Result<String> {
    let mut text = format!("calls          {}\nregistrations  {}\n", status.calls, status.registrations);
    for translator in &status.translators {
        write!(text, "translator     {}\n{}", translator.address, counters(translator.stats.as_ref()))?;
    }
    Ok(text)
}
