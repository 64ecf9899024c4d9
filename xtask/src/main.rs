//! Developer commands: `cargo xtask --help`.

mod cross;
mod ebpf;
mod fuzz;
mod guest;
mod host;
mod package;
mod release;
#[path = "../../translator-user/source_digest.rs"]
mod source_digest;

use std::{
    env,
    ffi::OsString,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use anyhow::{Context, Result};
use clap::Parser;
use host::{Tool, as_root, install, run};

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
    /// Check formatting and run clippy, on the eBPF programs too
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
        Task::Lint => lint(),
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

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies in the workspace")
}

fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(workspace());
    // `cargo run` has set these for xtask. The build script of ring watches them, so a plain cargo
    // would rebuild it.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

#[derive(Clone, Copy, PartialEq)]
enum Profile {
    Debug,
    Release,
}

/// Builds a binary and returns its path. The whole workspace is selected so that
/// every task resolves the same features, and so shares what is compiled.
fn build(binary: &str, profile: Profile) -> Result<PathBuf> {
    let is_release = profile == Profile::Release;
    run(cargo()
        .args(["build", "--workspace", "--bin", binary])
        .args(is_release.then_some("--release")))?;
    Ok(target_folder()?.join(if is_release { "release" } else { "debug" }).join(binary))
}

fn target_folder() -> Result<PathBuf> {
    env::current_exe()?
        .ancestors()
        .nth(2)
        .map(PathBuf::from)
        .context("cannot find the target directory")
}

/// Replaces this process, so that Ctrl-C and the exit status are the program's own.
fn become_program(command: &mut Command) -> Result<()> {
    let error = command.exec();
    Err(error).with_context(|| format!("cannot run {}", command.get_program().display()))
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
        command.args([
            "--config",
            r#"target.'cfg(unix)'.runner = ["sudo", "--preserve-env=SIP_CORPUS,RUST_LOG,RUST_BACKTRACE"]"#,
        ]);
    }
    run(command.args(arguments))
}

fn lint() -> Result<()> {
    install(&[Tool::CPP])?;
    run(cargo().args(["fmt", "--all", "--check"]))?;
    run(cargo().args(["fmt", "--check", "--manifest-path", "translator-ebpf/Cargo.toml"]))?;
    run(cargo().args([
        "clippy",
        "--workspace",
        "--all-targets",
        "--all-features",
        "--",
        "-D",
        "warnings",
    ]))?;
    run(cargo()
        .args(["doc", "--package", "sip-control", "--no-deps"])
        .env("RUSTDOCFLAGS", "-D warnings"))?;
    ebpf::clippy()
}

fn lab(command: &str, arguments: &[OsString]) -> Result<()> {
    install(&[Tool::IP, Tool::ETHTOOL, Tool::NFT, Tool::IPERF])?;
    if command == "bench" {
        install(&[Tool::SIPP, Tool::KAMAILIO, Tool::RTPENGINE])?;
    }
    build("trim", Profile::Release)?;
    become_program(as_root(build("trim-lab", Profile::Release)?)?.arg(command).args(arguments))
}
