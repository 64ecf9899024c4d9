//! Builds the eBPF object that the loader embeds.

use std::{env, fs, path::PathBuf, process::Command};

use anyhow::{Context, Result};

use crate::{
    cargo,
    host::{Tool, find, install, output, run},
    source_digest::{DIGEST_FILE, source_digest},
    workspace,
};

const LINKER_VERSION: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22";
/// One whose LLVM the linker can read.
const NIGHTLY: &str = "nightly-2026-05-20";
const TARGET: [&str; 4] = ["--release", "--locked", "--target=bpfel-unknown-none", "-Zbuild-std=core"];

/// The folder with the `cargo`, `rustc` and `cargo-clippy` of a toolchain that has the standard library's source.
fn toolchain() -> Result<PathBuf> {
    let debian = [
        Tool { file: "/usr/bin/rustc", package: "rustc-web" },
        Tool { file: "/usr/bin/cargo", package: "cargo-web" },
        Tool { file: "/usr/bin/cargo-clippy", package: "rust-web-clippy" },
        Tool { file: "/usr/lib/rustlib/src/rust/library", package: "rust-web-src" },
    ];
    let rustup = |arguments: &[&str]| output(Command::new("rustup").args(arguments));
    if debian.iter().any(|tool| find(tool.file).is_none())
        && rustup(&[
            "toolchain",
            "install",
            NIGHTLY,
            "--no-self-update",
            "--profile=minimal",
            "--component=rust-src,clippy",
        ])
        .is_some()
        && let Some(rustc) = rustup(&["which", "--toolchain", NIGHTLY, "rustc"])
    {
        return PathBuf::from(rustc).parent().map(PathBuf::from).context("rustup named no toolchain");
    }
    install(&debian)?;
    Ok("/usr/bin".into())
}

fn path_with(first: impl Into<PathBuf>) -> Result<std::ffi::OsString> {
    Ok(env::join_paths([first.into()].into_iter().chain(env::split_paths(&env::var_os("PATH").unwrap_or_default())))?)
}

fn install_linker() -> Result<()> {
    install(&[
        Tool { file: "/usr/lib/llvm-22/include/llvm-c", package: "llvm-22-dev" },
        Tool { file: "/usr/lib/llvm-22/lib/libPolly.a", package: "libpolly-22-dev" },
    ])?;
    if output(Command::new("bpf-linker").arg("--version")).is_some_and(|version| version.contains(LINKER_VERSION)) {
        return Ok(());
    }
    let mut install = cargo();
    install.args([
        "install",
        "bpf-linker",
        // LLVM does the work.
        "--debug",
        "--locked",
        "--no-default-features",
        "--features=llvm-22",
        "--version",
        LINKER_VERSION,
    ]);
    run(install.env("LLVM_PREFIX", LLVM).env("PATH", path_with(format!("{LLVM}/bin"))?))
}

fn ebpf_cargo(subcommand: &str) -> Result<Command> {
    let toolchain = toolchain()?;
    let sysroot =
        output(Command::new(toolchain.join("rustc")).args(["--print", "sysroot"])).context("rustc does not run")?;
    let library = fs::canonicalize(format!("{sysroot}/lib/rustlib/src/rust"))?;
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = fs::read_dir(cargo_home.context("no home directory")?.join("registry/src"))?;

    // The architecture only names register layouts, which these programs do not use.
    let mut flags: Vec<String> =
        ["--cfg=bpf_target_arch=\"x86_64\"", "-Ctarget-cpu=v3", "-Cdebuginfo=2", "-Clink-arg=--btf"]
            .map(String::from)
            .into();
    // Otherwise every zeroed structure becomes a call to a loop over its bytes.
    flags.push("-Clink-arg=--disable-expand-memcpy-in-order".into());
    // Line information names source files, and must not name this machine's folders.
    let folders =
        [(workspace().to_owned(), "."), (format!("{sysroot}/lib/rustlib/src/rust").into(), "rust"), (library, "rust")];
    for (folder, name) in folders.into_iter().chain(registries.flatten().map(|registry| (registry.path(), "crates"))) {
        flags.push(format!("--remap-path-prefix={}={name}", folder.display()));
    }

    let mut command = Command::new(toolchain.join("cargo"));
    command.current_dir(workspace().join("translator-ebpf")).arg(subcommand).args(TARGET).arg("--target-dir=target");
    for inherited in ["CARGO", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH", "RUSTC_WRAPPER"] {
        command.env_remove(inherited);
    }
    command.env("PATH", path_with(&toolchain)?).env("RUSTC", toolchain.join("rustc")).env("RUSTC_BOOTSTRAP", "1");
    command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(command)
}

pub fn build() -> Result<()> {
    install_linker()?;
    run(&mut ebpf_cargo("build")?)?;
    let folder = workspace().join("translator-ebpf");
    for name in ["translator", "bench"] {
        let (built, object) = (
            folder.join("target/bpfel-unknown-none/release").join(name),
            folder.join(format!("prebuilt/{name}.bpf.o")),
        );
        // This removes DWARF and keeps BTF, which the kernel reads.
        run(Command::new(format!("{LLVM}/bin/llvm-objcopy")).arg("--strip-debug").arg(built).arg(&object))?;
        eprintln!("xtask: wrote {}", object.display());
    }
    fs::write(workspace().join(DIGEST_FILE), source_digest(workspace())? + "\n")?;
    Ok(())
}

pub fn clippy() -> Result<()> {
    install_linker()?;
    run(ebpf_cargo("clippy")?.args(["--", "-D", "warnings"]))
}
