//! The command line. Every flag can also stand in the file named by `--config`.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use clap::{Args, Parser, Subcommand};

use crate::{
    ctl::CtlArguments,
    daemons::{
        AsArguments, ContextArguments, DaemonName, RouterArguments, TranslatorArguments,
        UeArguments,
    },
    flags::media::AttachMode,
    output::logging::LogFormat,
};

#[derive(Parser)]
#[command(
    name = "trim",
    version,
    about = "Keeps calls and TCP connections alive while a device changes networks"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// A TOML file with flags as keys; the command line wins
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// error, warn, info, debug (calls and refused packets) or trace (SIP messages)
    #[arg(long, global = true, value_name = "LEVEL", env = "RUST_LOG", default_value = "info")]
    pub log: String,
    /// How to write log lines
    #[arg(long, global = true, value_enum, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the media translator of the home network
    Translator(TranslatorArguments),
    /// Run the SIP application server
    As(AsArguments),
    /// Run the agent on a device
    Ue(UeArguments),
    /// Run the context server, which says when a call should move
    Context(ContextArguments),
    /// Run an access router, which lets a device move in before its radio does
    AccessRouter(RouterArguments),
    /// Ask or tell a running agent, AS or context server
    Ctl(CtlArguments),
    /// Give up the calls of a stopped daemon, and remove what it has left in the kernel
    Reset {
        /// The daemon's
        #[arg(long, value_name = "DIR")]
        state_dir: PathBuf,
    },
    /// Check that this host can run trim, or with --config the daemons that the file is for
    Doctor(DoctorArguments),
    /// Move a call and a TCP transfer between networks, in namespaces
    Demo(DemoArguments),
    /// Print completions for a shell, as in: source <(trim completions bash)
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

#[derive(Args)]
pub struct DoctorArguments {
    /// Interfaces that must exist
    #[arg(long, value_name = "IF", num_args = 1.., value_delimiter = ',')]
    pub interface: Vec<String>,
    /// Addresses that this host must have
    #[arg(long, value_name = "IP", num_args = 1.., value_delimiter = ',')]
    pub address: Vec<IpAddr>,
    /// Ports that must be free
    #[arg(
        long,
        visible_aliases = ["sip", "api"],
        value_name = "IP:PORT",
        num_args = 1..,
        value_delimiter = ','
    )]
    pub listen: Vec<SocketAddr>,
    /// The daemon that --config is for [default: as its tables, its name or its keys say]
    #[arg(long, value_enum, value_name = "NAME")]
    pub daemon: Option<DaemonName>,
    /// Check only --config and the files that it names, as before a reload
    #[arg(long)]
    pub files: bool,
}

#[derive(Args)]
pub struct DemoArguments {
    /// The hook of the home network's translator
    #[arg(long, value_enum, default_value = "auto")]
    pub attach: AttachMode,
}
