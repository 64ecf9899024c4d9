//! What one daemon would use, going by its configuration file.

use std::{
    ffi::OsString,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow};
use clap::{ArgMatches, Command, CommandFactory};
use daemon_support::host::Network;
use nix::unistd::{User, geteuid, setfsgid, setfsuid, setgroups};
use translator_user::{Error, preflight};

use super::checks::{self, Protocol, Report};
use crate::{
    arguments::Cli,
    config::{self, Settings, in_one_line},
    daemons::{
        AsArguments, ContextArguments, DaemonName, RouterArguments, TranslatorArguments,
        UeArguments,
    },
    flags::access,
    service::Configuration,
};

/// The packaged units read their files here, as this user.
const PACKAGED_FOLDER: &str = "/etc/trim";
const PACKAGED_USER: &str = "trim";

fn parse(grammar: Command, daemon: DaemonName, path: &Path) -> Result<ArgMatches> {
    let words = ["trim", daemon.as_str(), "--config"].map(OsString::from);
    config::parse(grammar, words.into_iter().chain([path.into()]).collect())
}

/// Reads everything as the start would.
fn read(daemon: DaemonName, path: &Path) -> Result<()> {
    let given = parse(Cli::command(), daemon, path)?;
    match daemon {
        DaemonName::Translator => Configuration::<TranslatorArguments>::read(&given).map(drop),
        DaemonName::As => Configuration::<AsArguments>::read(&given).map(drop),
        DaemonName::Ue => Configuration::<UeArguments>::read(&given).map(drop),
        DaemonName::Context => Configuration::<ContextArguments>::read(&given).map(drop),
        DaemonName::AccessRouter => Configuration::<RouterArguments>::read(&given).map(drop),
    }
}

fn read_as(user: &User, daemon: DaemonName, path: &Path) -> Result<()> {
    setgroups(&[])?;
    // These two hold for the calling thread alone.
    let read_with_its_rights = || {
        setfsgid(user.gid);
        setfsuid(user.uid);
        read(daemon, path)
    };
    std::thread::scope(|scope| scope.spawn(read_with_its_rights).join())
        .map_err(|_| anyhow!("the check failed"))?
}

/// Returns the file's settings, also if it lacks some, unless one of them cannot be read.
pub fn check_files(report: &mut Report, daemon: DaemonName, path: &Path) -> Option<Settings> {
    let name = daemon.as_str();
    let outcome =
        read(daemon, path).map_err(|error| format!("trim {name}: {}", in_one_line(&error)));
    let is_readable = report
        .add(outcome.map(|()| format!("trim {name}: {} and the files it names", path.display())));
    let is_packaged = std::path::absolute(path).is_ok_and(|path| path.starts_with(PACKAGED_FOLDER));
    if is_readable
        && is_packaged
        && geteuid().is_root()
        && let Ok(Some(user)) = User::from_name(PACKAGED_USER)
    {
        let outcome = read_as(&user, daemon, path)
            .map(|()| format!("the user {PACKAGED_USER} can read them"));
        report.add_optional(
            outcome,
            "the unit runs as the user trim; give the file the group trim and the mode 640",
        );
    }
    let lenient = Cli::command()
        .mut_subcommand(name, |command| command.mut_args(|flag| flag.required(false)));
    parse(lenient, daemon, path).ok().map(|given| Settings::of(&given))
}

pub fn check_host(report: &mut Report, daemon: DaemonName, settings: &Settings, network: &Network) {
    match daemon {
        DaemonName::Translator => translator(report, settings, network),
        DaemonName::Ue => agent(report, settings, network),
        DaemonName::AccessRouter => router(report, settings, network),
        DaemonName::As | DaemonName::Context => {}
    }
    let has_token = !settings.get::<PathBuf>("token-file").is_empty()
        || access::token(None, access::TOKEN_VARIABLE).is_ok_and(|token| token.is_some());
    for address in ["listen", "api"].into_iter().flat_map(|flag| settings.get::<SocketAddr>(flag)) {
        let is_guarded = has_token || address.ip().to_canonical().is_loopback();
        report.add(if is_guarded {
            checks::port(address, Protocol::Tcp)
        } else {
            Err(Error::Unguarded(address))
        });
    }
    for (flag, protocol) in [
        ("sip", Protocol::Both),
        ("metrics", Protocol::Tcp),
        ("ng", Protocol::Udp),
        ("mih", Protocol::Udp),
    ] {
        for address in settings.get(flag) {
            report.add(checks::port(address, protocol));
        }
    }
    for folder in settings.get::<PathBuf>("state-dir") {
        report.add(checks::state_dir(&folder));
    }
    for file in settings.get::<PathBuf>("call-records") {
        report.add(checks::call_records(&file));
    }
    for redis in settings.get("store") {
        report.add(checks::redis(&redis));
    }
}

fn translator(report: &mut Report, settings: &Settings, network: &Network) {
    report.ebpf();
    let wants_xdp = settings.get::<String>("attach") == ["xdp"];
    for name in settings.get::<String>("interface") {
        if report.add(checks::interface(network, &name))
            && let Some(link) = network.link(&name).filter(|_| wants_xdp)
        {
            report.add(preflight::native_xdp(link).map(|()| format!("{name} can run native XDP")));
        }
    }
    for address in settings.get::<IpAddr>("address") {
        report.add(preflight::address(address).map(|()| format!("address {address}")));
    }
}

fn agent(report: &mut Report, settings: &Settings, network: &Network) {
    report.ebpf();
    let names = settings.get::<String>("interface");
    let links: Vec<_> = names.iter().filter_map(|name| network.link(name)).collect();
    for name in &names {
        if links.is_empty() {
            report.add(checks::interface(network, name));
        } else {
            report.add_optional(checks::interface(network, name), "the agent waits for it");
        }
    }
    for port in settings.get::<u16>("sip-port").into_iter().filter(|port| *port != 0) {
        for address in links.iter().flat_map(|link| &link.addresses) {
            report.add(checks::port(SocketAddr::new(*address, port), Protocol::Both));
        }
    }
    for address in settings
        .get::<IpAddr>("internal-address")
        .into_iter()
        .zip(settings.get::<u16>("internal-port"))
    {
        report.add(checks::future_port(address.into()));
    }
    for flag in ["radio-command", "reserve-command", "roam-command"] {
        for program in settings.get::<PathBuf>(flag) {
            report.add(checks::program(&program));
        }
    }
    for socket in settings.get::<PathBuf>("supplicant") {
        report.add_optional(checks::supplicant(&socket), "the agent does not roam until it can");
    }
}

fn router(report: &mut Report, settings: &Settings, network: &Network) {
    if report.add(preflight::router_privileges().map(|()| "privileges for networking".to_owned())) {
        report.add(checks::tap());
    }
    for (name, address) in
        settings.get::<String>("interface").into_iter().zip(settings.get("address"))
    {
        let link = access_router::check_link(network, &name, address);
        report.add(
            link.map(|_| format!("interface {name} has {address}, and the host forwards IPv6")),
        );
    }
}
