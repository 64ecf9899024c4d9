//! Builds the eBPF object that the loader embeds.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    checkout::{cargo, workspace},
    host::{Tool, install, output, run},
    source_digest::{DIGEST_FILE, source_digest},
};

const LINKER_VERSION: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22";
/// One whose LLVM the linker can read.
const NIGHTLY: &str = "nightly-2026-05-20";
const OBJECTS: [&str; 2] = ["translator", "bench"];
const TARGET: [&str; 4] =
    ["--release", "--locked", "--target=bpfel-unknown-none", "-Zbuild-std=core"];

/// The folder with the `cargo`, `rustc` and `cargo-clippy` of the pinned toolchain, if rustup has
/// it or can get it.
fn pinned_toolchain() -> Option<PathBuf> {
    let rustup = |arguments: &[&str]| output(Command::new("rustup").args(arguments));
    let components =
        rustup(&["component", "list", "--installed", "--toolchain", NIGHTLY]).unwrap_or_default();
    if !["rust-src", "clippy"].iter().all(|component| components.contains(component)) {
        rustup(&[
            "toolchain",
            "install",
            NIGHTLY,
            "--no-self-update",
            "--profile=minimal",
            "--component=rust-src,clippy",
        ])?;
    }
    PathBuf::from(rustup(&["which", "--toolchain", NIGHTLY, "rustc"])?).parent().map(PathBuf::from)
}

/// The pinned toolchain, or else Debian's. Both have the standard library's source.
fn toolchain() -> Result<PathBuf> {
    if let Some(pinned) = pinned_toolchain() {
        return Ok(pinned);
    }
    eprintln!(
        "xtask: warning: rustup cannot provide {NIGHTLY}, so Debian's compiler is used, whose \
         object differs"
    );
    install(&[
        Tool { file: "/usr/bin/rustc", package: "rustc-web" },
        Tool { file: "/usr/bin/cargo", package: "cargo-web" },
        Tool { file: "/usr/bin/cargo-clippy", package: "rust-web-clippy" },
        Tool { file: "/usr/lib/rustlib/src/rust/library", package: "rust-web-src" },
    ])?;
    Ok("/usr/bin".into())
}

fn path_with(first: impl Into<PathBuf>) -> Result<std::ffi::OsString> {
    Ok(env::join_paths(
        [first.into()]
            .into_iter()
            .chain(env::split_paths(&env::var_os("PATH").unwrap_or_default())),
    )?)
}

fn install_linker() -> Result<()> {
    install(&[
        Tool { file: "/usr/lib/llvm-22/include/llvm-c", package: "llvm-22-dev" },
        Tool { file: "/usr/lib/llvm-22/lib/libPolly.a", package: "libpolly-22-dev" },
    ])?;
    if output(Command::new("bpf-linker").arg("--version"))
        .is_some_and(|version| version.contains(LINKER_VERSION))
    {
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
    let sysroot = output(Command::new(toolchain.join("rustc")).args(["--print", "sysroot"]))
        .context("rustc does not run")?;
    let library = fs::canonicalize(format!("{sysroot}/lib/rustlib/src/rust"))?;
    let cargo_home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = fs::read_dir(cargo_home.context("no home directory")?.join("registry/src"))?;

    // The architecture only names register layouts, which these programs do not use.
    let mut flags: Vec<String> = [
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Ctarget-cpu=v3",
        "-Cdebuginfo=2",
        "-Clink-arg=--btf",
    ]
    .map(String::from)
    .into();
    // Otherwise every zeroed structure becomes a call to a loop over its bytes.
    flags.push("-Clink-arg=--disable-expand-memcpy-in-order".into());
    // Line information names source files, and must not name this machine's folders.
    let folders = [
        (workspace().to_owned(), "."),
        (format!("{sysroot}/lib/rustlib/src/rust").into(), "rust"),
        (library, "rust"),
    ];
    for (folder, name) in
        folders.into_iter().chain(registries.flatten().map(|registry| (registry.path(), "crates")))
    {
        flags.push(format!("--remap-path-prefix={}={name}", folder.display()));
    }

    let mut command = Command::new(toolchain.join("cargo"));
    command
        .current_dir(workspace().join("translator-ebpf"))
        .arg(subcommand)
        .args(TARGET)
        .arg("--target-dir=target");
    for inherited in ["CARGO", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH", "RUSTC_WRAPPER"] {
        command.env_remove(inherited);
    }
    command
        .env("PATH", path_with(&toolchain)?)
        .env("RUSTC", toolchain.join("rustc"))
        .env("RUSTC_BOOTSTRAP", "1");
    command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(command)
}

fn llvm(tool: &str) -> Command {
    Command::new(format!("{LLVM}/bin/llvm-{tool}"))
}

fn prebuilt(name: &str) -> PathBuf {
    workspace().join(format!("translator-ebpf/prebuilt/{name}.bpf.o"))
}

/// Where [`compile`] leaves an object.
fn compiled(name: &str) -> PathBuf {
    workspace().join(format!("translator-ebpf/target/bpfel-unknown-none/release/{name}.bpf.o"))
}

fn compile() -> Result<()> {
    install_linker()?;
    run(&mut ebpf_cargo("build")?)?;
    for name in OBJECTS {
        // This removes DWARF and keeps BTF, which the kernel reads.
        run(llvm("objcopy")
            .arg("--strip-debug")
            .arg(compiled(name).with_file_name(name))
            .arg(compiled(name)))?;
    }
    Ok(())
}

pub fn build() -> Result<()> {
    compile()?;
    for name in OBJECTS {
        fs::write(prebuilt(name), fs::read(compiled(name))?)?;
        eprintln!("xtask: wrote {}", prebuilt(name).display());
    }
    fs::write(workspace().join(DIGEST_FILE), source_digest(workspace())? + "\n")?;
    Ok(())
}

/// An object with numbers in place of its mangled names, which hold a hash of the checkout's path.
fn without_mangled_names(object: &Path) -> Result<Vec<u8>> {
    let names = output(llvm("nm").args(["--no-sort", "--just-symbol-name"]).arg(object))
        .with_context(|| format!("cannot read the symbols of {}", object.display()))?;
    let mangled = names.lines().filter(|name| name.starts_with("_R") || name.starts_with("_ZN"));
    let renamings =
        mangled.enumerate().map(|(number, name)| format!("--redefine-sym={name}=symbol{number}"));
    let copy = compiled("renamed");
    run(llvm("objcopy").args(renamings).arg(object).arg(&copy))?;
    Ok(fs::read(copy)?)
}

/// Fails unless the objects in the repository are what their sources give. It changes none of them.
pub fn check() -> Result<()> {
    const CURE: &str = "run `cargo xtask build-ebpf`, and commit what it writes";
    let digest = fs::read_to_string(workspace().join(DIGEST_FILE))?;
    ensure!(
        digest.trim() == source_digest(workspace())?,
        "the eBPF sources are newer than their object; {CURE}"
    );
    if pinned_toolchain().is_none() {
        eprintln!(
            "xtask: warning: rustup cannot provide {NIGHTLY}, so only the digest of the sources \
             was compared"
        );
        return Ok(());
    }
    compile()?;
    for name in OBJECTS {
        let is_same =
            without_mangled_names(&prebuilt(name))? == without_mangled_names(&compiled(name))?;
        ensure!(is_same, "{} is not what its sources give; {CURE}", prebuilt(name).display());
    }
    eprintln!("xtask: the eBPF objects are what their sources give");
    Ok(())
}

pub fn clippy() -> Result<()> {
    install_linker()?;
    run(ebpf_cargo("clippy")?.args(["--", "-D", "warnings"]))
}
