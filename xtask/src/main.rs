//! Developer commands: `cargo xtask --help`.

mod checkout;
mod cross;
mod ebpf;
mod fuzz;
mod guest;
mod host;
mod lint;
mod package;
mod release;
#[path = "../../translator-user/source_digest.rs"]
mod source_digest;

use std::{
    ffi::OsString,
    process::{Command, ExitCode},
};

use anyhow::Result;
use checkout::{Profile, build, cargo};
use clap::Parser;
use host::{Tool, as_root, become_program, install, run};

const SUDO_RUNNER: &str = "target.'cfg(unix)'.runner = \
                           ['sudo', '--preserve-env=SIP_CORPUS,RUST_LOG,RUST_BACKTRACE']";

#[derive(Parser)]
#[command(
    bin_name = "cargo xtask",
    about = "Builds, shows, tests and measures trim. Uses sudo where root is needed."
)]
enum Task {
    /// Move a call and a TCP transfer between networks, in namespaces
    Demo(Rest),
    /// Run all tests; arguments go to `cargo test`
    Test(Rest),
    /// Rebuild the embedded eBPF object, after installing its toolchain
    BuildEbpf,
    /// Check that the embedded eBPF object is what its sources give
    CheckEbpf,
    /// Compare the libraries' public items with those of the release
    CheckApi,
    /// Build the released trim from git's history, and print its path
    BuildReleased,
    /// Check layout, dependencies and rustdoc, and run clippy, on the eBPF programs too
    Lint,
    /// Build trim and run it with these arguments
    #[command(disable_help_flag = true)]
    Run(Rest),
    /// Repeat one of the papers' experiments, and plot it
    #[command(disable_help_flag = true)]
    Experiment(Rest),
    /// Measure trim beside plain routing, nftables, rtpengine and Kamailio
    #[command(disable_help_flag = true)]
    Bench(Rest),
    /// Run a fuzz target with libFuzzer
    Fuzz(fuzz::Arguments),
    /// Make a .deb and a tarball in target/package
    Package(package::Arguments),
    /// Run tests or a command under Debian's kernels, in QEMU
    #[command(subcommand)]
    Guest(guest::Task),
}

#[derive(clap::Args)]
struct Rest {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Demo(rest) => {
            install(&[Tool::IP])?;
            become_program(
                as_root(build("trim", Profile::Debug)?)?.arg("demo").args(rest.arguments),
            )
        }
        Task::Test(rest) => test(&rest.arguments),
        Task::BuildEbpf => ebpf::build(),
        Task::CheckEbpf => ebpf::check(),
        Task::CheckApi => release::check_api(),
        Task::BuildReleased => {
            let program = release::build_program()?;
            build("trim", Profile::Debug)?;
            println!("{}", program.display());
            Ok(())
        }
        Task::Lint => lint::check(),
        Task::Run(rest) => {
            let trim = build("trim", Profile::Release)?;
            let needs_root = rest.arguments.first().is_some_and(|name| {
                ["translator", "ue", "access-router", "demo", "doctor", "reset"]
                    .iter()
                    .any(|n| name == n)
            });
            become_program(
                if needs_root { as_root(trim)? } else { Command::new(trim) }.args(rest.arguments),
            )
        }
        Task::Experiment(rest) => lab("experiment", &rest.arguments),
        Task::Bench(rest) => lab("bench", &rest.arguments),
        Task::Fuzz(arguments) => fuzz::run(&arguments),
        Task::Package(arguments) => package::make(&arguments),
        Task::Guest(task) => guest::perform(&task),
    }
}

fn test(arguments: &[OsString]) -> Result<()> {
    install(&[
        Tool::IP,
        Tool::ETHTOOL,
        Tool::NFT,
        Tool::SIPP,
        Tool::IPERF,
        Tool::KAMAILIO,
        Tool::KAMAILIO_TLS,
        Tool::BARESIP,
        Tool::LINPHONE,
        Tool::FAKETIME,
        Tool::TSHARK,
        Tool::DNSMASQ,
        Tool::OPENSSL,
        Tool::REDIS,
        Tool::LOGROTATE,
        Tool::SQLITE,
        Tool::STRACE,
    ])?;
    release::build_program()?;
    build("trim", Profile::Debug)?;
    let mut command = cargo();
    command.args(["test", "--workspace"]);
    if !host::is_root() {
        // Only the test programs run as root; the build stays the user's.
        run(&mut as_root("true")?)?;
        command.args(["--config", SUDO_RUNNER]);
    }
    run(command.args(arguments))
}

fn lab(command: &str, arguments: &[OsString]) -> Result<()> {
    install(&[Tool::IP, Tool::ETHTOOL, Tool::NFT, Tool::IPERF])?;
    if command == "bench" {
        install(&[Tool::SIPP, Tool::KAMAILIO, Tool::RTPENGINE])?;
    }
    build("trim", Profile::Release)?;
    become_program(as_root(build("trim-lab", Profile::Release)?)?.arg(command).args(arguments))
}
