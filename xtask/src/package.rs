//! Builds the Debian package and the tarball.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    checkout::{Profile, build, cargo, target_folder, workspace},
    cross::Architecture,
    host::{Tool, as_root, install, output, run},
    release,
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DAEMONS: [&str; 5] = ["translator", "as", "ue", "context", "access-router"];

#[derive(clap::Args)]
pub struct Arguments {
    /// Run `trim demo` from each package and from `cargo install --git`, with the checkout hidden
    #[arg(long)]
    check: bool,
    /// Package the unoptimized build, and leave `cargo install` out of the check
    #[arg(long)]
    quick: bool,
    /// Build for this architecture. For another than the host's, the check only starts the program
    /// under qemu-user
    #[arg(long, value_enum)]
    arch: Option<Architecture>,
}

/// A built `trim`.
struct Program {
    path: PathBuf,
    /// Its architecture, where that is not the host's.
    foreign: Option<Architecture>,
    /// The sources that it was built from, which have its units, scripts and docs.
    checkout: PathBuf,
}

impl Program {
    fn native(path: PathBuf) -> Self {
        Self { path, foreign: None, checkout: workspace().to_owned() }
    }

    fn command(&self) -> Command {
        self.foreign.map_or_else(
            || Command::new(&self.path),
            |architecture| architecture.emulate(&self.path),
        )
    }

    fn tool(&self, name: &str) -> String {
        self.foreign.map_or(name.to_owned(), |architecture| architecture.tool(name))
    }

    fn debian_architecture(&self) -> Result<String> {
        match self.foreign {
            Some(architecture) => Ok(architecture.debian_name().to_owned()),
            None => read_from("dpkg", &["--print-architecture"]),
        }
    }

    /// The oldest C library that has all its symbols, such as 2.34.
    fn oldest_libc(&self) -> Result<String> {
        let headers =
            read_from(self.tool("objdump"), &["--private-headers", &self.path.to_string_lossy()])?;
        let versions = headers.split_whitespace().filter_map(|word| word.strip_prefix("GLIBC_2."));
        let newest = versions.filter_map(|rest| rest.split('.').next()?.parse::<u32>().ok()).max();
        Ok(format!("2.{}", newest.context("the program names no version of the C library")?))
    }
}

fn read_from(program: impl AsRef<Path>, arguments: &[&str]) -> Result<String> {
    let program = program.as_ref();
    output(Command::new(program).args(arguments))
        .with_context(|| format!("{} failed", program.display()))
}

fn write(path: &Path, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}

/// A file or a folder.
fn copy(from: &Path, to: &Path) -> Result<()> {
    if !from.is_dir() {
        return write(
            to,
            fs::read(from).with_context(|| format!("cannot read {}", from.display()))?,
            0o644,
        );
    }
    fs::read_dir(from)?.try_for_each(|entry| {
        let entry = entry?;
        copy(&entry.path(), &to.join(entry.file_name()))
    })
}

/// Fills `prefix` as /usr would be, and `etc` as /etc.
fn lay_out(trim: &Program, prefix: &Path, etc: &Path) -> Result<()> {
    let program = prefix.join("bin/trim");
    write(&program, fs::read(&trim.path)?, 0o755)?;
    run(Command::new(trim.tool("strip")).arg(program))?;
    let copy = |name: &str, to: &Path| copy(&trim.checkout.join(name), to);
    copy("packaging/systemd", &prefix.join("lib/systemd/system"))?;
    // The first release has neither.
    for (name, to) in
        [("packaging/network", "lib/systemd/network"), ("packaging/udev", "lib/udev/rules.d")]
    {
        if trim.checkout.join(name).exists() {
            copy(name, &prefix.join(to))?;
        }
    }
    copy("packaging/sysusers.conf", &prefix.join("lib/sysusers.d/trim.conf"))?;
    copy("packaging/etc", &etc.join("trim"))?;
    for name in [
        "README.md",
        "LICENSE-MIT",
        "LICENSE-APACHE",
        "translator-ebpf/LICENSE-GPL-2.0",
        "docs",
        "examples",
    ] {
        copy(name, &prefix.join("share/doc/trim").join(name))?;
    }
    copy("LICENSE-MIT", &prefix.join("share/doc/trim/copyright"))?;
    let completions = [
        ("bash", "bash-completion/completions/trim"),
        ("zsh", "zsh/vendor-completions/_trim"),
        ("fish", "fish/vendor_completions.d/trim.fish"),
    ];
    for (shell, path) in completions {
        let script = output(trim.command().args(["completions", shell]))
            .context("`trim completions` failed")?;
        write(&prefix.join("share").join(path), script + "\n", 0o644)?;
    }
    let pages = prefix.join("share/man/man1");
    run(trim.command().arg("man").arg(&pages))?;
    run(Command::new("gzip").arg("-9nr").arg(pages))?;
    // Whatever the builder's umask is.
    run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).args([prefix, etc]))
}

/// A folder to lay a package out in, without what a failed run has left there.
fn empty_folder(path: PathBuf) -> Result<PathBuf> {
    if path.exists() {
        fs::remove_dir_all(&path)?;
    }
    Ok(path)
}

fn debian_package(trim: &Program, folder: &Path, compression: &str) -> Result<PathBuf> {
    let root = empty_folder(folder.join("root"))?;
    let architecture = trim.debian_architecture()?;
    lay_out(trim, &root.join("usr"), &root.join("etc"))?;
    let size = read_from("du", &["-sk", &root.to_string_lossy()])?;
    let source = |name| fs::read_to_string(trim.checkout.join("packaging/debian").join(name));
    let control = source("control")?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@LIBC@", &trim.oldest_libc()?)
        .replace("@KILOBYTES@", size.split_whitespace().next().unwrap_or("0"));
    let own = root.join("DEBIAN");
    write(&own.join("control"), control, 0o644)?;
    write(
        &own.join("conffiles"),
        DAEMONS.map(|name| format!("/etc/trim/{name}.toml\n")).concat(),
        0o644,
    )?;
    for script in ["postinst", "prerm", "postrm"] {
        write(&own.join(script), source(script)?, 0o755)?;
    }
    run(Command::new("chmod").arg("755").args([&root, &own]))?;
    let package = folder.join(format!("trim_{VERSION}_{architecture}.deb"));
    run(Command::new("dpkg-deb")
        .args(["--root-owner-group", "-Z", compression, "--build"])
        .args([&root, &package]))?;
    Ok(fs::remove_dir_all(root).map(|()| package)?)
}

fn tarball(trim: &Program, folder: &Path) -> Result<PathBuf> {
    let machine = trim.foreign.map_or(std::env::consts::ARCH, Architecture::machine);
    let name = format!("trim-{VERSION}-{machine}-linux");
    let root = empty_folder(folder.join(&name))?;
    let archive = folder.join(format!("{name}.tar.gz"));
    lay_out(trim, &root, &root.join("etc"))?;
    let mut tar = Command::new("tar");
    run(tar
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&archive)
        .arg("-C")
        .arg(folder)
        .arg(name))?;
    Ok(fs::remove_dir_all(root).map(|()| archive)?)
}

/// In a mount namespace of its own, where the checkout is an empty folder.
fn run_demo(trim: &Path) -> Result<()> {
    let script = r#"mount -t tmpfs none "$1" && cd / && exec "$2" demo"#;
    run(as_root("unshare")?.args(["--mount", "sh", "-c", script, "sh"]).args([workspace(), trim]))
}

/// qemu-user passes no eBPF on to the kernel, so a foreign program only reads the packaged
/// configuration.
fn try_out(trim: &Path, foreign: Option<Architecture>, scratch: &Path) -> Result<()> {
    let Some(architecture) = foreign else { return run_demo(trim) };
    run(architecture
        .emulate(trim)
        .args(["doctor", "--files", "--config"])
        .arg(scratch.join("etc/trim/as.toml")))
}

fn check(
    made: &[PathBuf; 2],
    foreign: Option<Architecture>,
    with_cargo: bool,
    scratch: &Path,
) -> Result<()> {
    let [package, archive] = made;
    run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(scratch))?;
    try_out(&scratch.join("usr/bin/trim"), foreign, scratch)?;
    run(Command::new("tar")
        .args(["--strip-components=1", "-xf"])
        .arg(archive)
        .arg("-C")
        .arg(scratch))?;
    try_out(&scratch.join("bin/trim"), foreign, scratch)?;
    if with_cargo {
        let root = scratch.join("cargo");
        let url = format!("file://{}", workspace().display());
        run(cargo()
            .current_dir(scratch)
            .args(["install", "--git", &url, "trim", "--root"])
            .arg(&root))?;
        run_demo(&root.join("bin/trim"))?;
    }
    Ok(())
}

/// Packages today's debug build and the released program, where the guest's tests look for them.
pub fn make_for_guest() -> Result<()> {
    install(&[Tool::DPKG, Tool::STRIP])?;
    let released =
        Program { checkout: release::sources()?, ..Program::native(release::build_program()?) };
    let today = Program::native(build("trim", Profile::Debug)?);
    let folder = empty_folder(target_folder()?.join("guest-packages"))?;
    // Unpacking would take an emulated processor longer than the rest of a test.
    debian_package(&released, &folder.join("released"), "none")?;
    debian_package(&today, &folder.join("today"), "none").map(drop)
}

pub fn make(arguments: &Arguments) -> Result<()> {
    install(&[Tool::DPKG, Tool::STRIP, Tool::IP])?;
    let profile = if arguments.quick { Profile::Debug } else { Profile::Release };
    let foreign = arguments.arch.filter(|architecture| architecture.is_foreign());
    let trim = match foreign {
        Some(architecture) => Program { foreign, ..Program::native(architecture.build(profile)?) },
        None => Program::native(build("trim", profile)?),
    };
    let folder = target_folder()?.join("package");
    let made = [
        debian_package(&trim, &folder, if arguments.quick { "gzip" } else { "xz" })?,
        tarball(&trim, &folder)?,
    ];
    if arguments.check {
        let scratch = PathBuf::from(read_from("mktemp", &["-d"])?);
        let outcome = check(&made, foreign, !arguments.quick && foreign.is_none(), &scratch);
        fs::remove_dir_all(scratch)?;
        outcome?;
    }
    made.iter().for_each(|path| println!("{}", path.display()));
    Ok(())
}
