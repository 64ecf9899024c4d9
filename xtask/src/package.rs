//! Builds the Debian package and the tarball.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    Profile, build, cargo,
    host::{Tool, as_root, install, output, run},
    target_folder, workspace,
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
}

fn read_from(program: impl AsRef<Path>, arguments: &[&str]) -> Result<String> {
    let program = program.as_ref();
    output(Command::new(program).args(arguments)).with_context(|| format!("{} failed", program.display()))
}

fn write(path: &Path, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}

/// A file or a folder of the repository.
fn copy(from: impl AsRef<Path>, to: &Path) -> Result<()> {
    let from = workspace().join(from);
    if !from.is_dir() {
        return write(to, fs::read(&from).with_context(|| format!("cannot read {}", from.display()))?, 0o644);
    }
    fs::read_dir(from)?.try_for_each(|entry| {
        let entry = entry?;
        copy(entry.path(), &to.join(entry.file_name()))
    })
}

/// Fills `prefix` as /usr would be, and `etc` as /etc.
fn lay_out(trim: &Path, prefix: &Path, etc: &Path) -> Result<()> {
    let program = prefix.join("bin/trim");
    write(&program, fs::read(trim)?, 0o755)?;
    run(Command::new("strip").arg(program))?;
    copy("packaging/systemd", &prefix.join("lib/systemd/system"))?;
    copy("packaging/sysusers.conf", &prefix.join("lib/sysusers.d/trim.conf"))?;
    copy("packaging/etc", &etc.join("trim"))?;
    for name in ["README.md", "LICENSE-MIT", "LICENSE-APACHE", "translator-ebpf/LICENSE-GPL-2.0", "docs", "examples"] {
        copy(name, &prefix.join("share/doc/trim").join(name))?;
    }
    copy("LICENSE-MIT", &prefix.join("share/doc/trim/copyright"))?;
    let completions = [
        ("bash", "bash-completion/completions/trim"),
        ("zsh", "zsh/vendor-completions/_trim"),
        ("fish", "fish/vendor_completions.d/trim.fish"),
    ];
    for (shell, path) in completions {
        write(&prefix.join("share").join(path), read_from(trim, &["completions", shell])? + "\n", 0o644)?;
    }
    let pages = prefix.join("share/man/man1");
    run(Command::new(trim).arg("man").arg(&pages))?;
    run(Command::new("gzip").arg("-9nr").arg(pages))?;
    // Whatever the builder's umask is.
    run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).args([prefix, etc]))
}

fn debian_package(trim: &Path, folder: &Path) -> Result<PathBuf> {
    let (root, architecture) = (folder.join("root"), read_from("dpkg", &["--print-architecture"])?);
    lay_out(trim, &root.join("usr"), &root.join("etc"))?;
    let size = read_from("du", &["-sk", &root.to_string_lossy()])?;
    let source = |name| fs::read_to_string(workspace().join("packaging/debian").join(name));
    let control = source("control")?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@LIBC@", read_from("getconf", &["GNU_LIBC_VERSION"])?.trim_start_matches("glibc "))
        .replace("@KILOBYTES@", size.split_whitespace().next().unwrap_or("0"));
    let own = root.join("DEBIAN");
    write(&own.join("control"), control, 0o644)?;
    write(&own.join("conffiles"), DAEMONS.map(|name| format!("/etc/trim/{name}.toml\n")).concat(), 0o644)?;
    for script in ["postinst", "prerm", "postrm"] {
        write(&own.join(script), source(script)?, 0o755)?;
    }
    run(Command::new("chmod").arg("755").args([&root, &own]))?;
    let package = folder.join(format!("trim_{VERSION}_{architecture}.deb"));
    run(Command::new("dpkg-deb").args(["--root-owner-group", "--build"]).args([&root, &package]))?;
    Ok(fs::remove_dir_all(root).map(|()| package)?)
}

fn tarball(trim: &Path, folder: &Path) -> Result<PathBuf> {
    let name = format!("trim-{VERSION}-{}-linux", std::env::consts::ARCH);
    let (root, archive) = (folder.join(&name), folder.join(format!("{name}.tar.gz")));
    lay_out(trim, &root, &root.join("etc"))?;
    let mut tar = Command::new("tar");
    run(tar.args(["--owner=0", "--group=0", "--sort=name", "-czf"]).arg(&archive).arg("-C").arg(folder).arg(name))?;
    Ok(fs::remove_dir_all(root).map(|()| archive)?)
}

/// In a mount namespace of its own, where the checkout is an empty folder.
fn run_demo(trim: &Path) -> Result<()> {
    let script = r#"mount -t tmpfs none "$1" && cd / && exec "$2" demo"#;
    run(as_root("unshare")?.args(["--mount", "sh", "-c", script, "sh"]).args([workspace(), trim]))
}

fn check([package, archive]: &[PathBuf; 2], with_cargo: bool, scratch: &Path) -> Result<()> {
    run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(scratch))?;
    run_demo(&scratch.join("usr/bin/trim"))?;
    run(Command::new("tar").args(["--strip-components=1", "-xf"]).arg(archive).arg("-C").arg(scratch))?;
    run_demo(&scratch.join("bin/trim"))?;
    if with_cargo {
        let (root, url) = (scratch.join("cargo"), format!("file://{}", workspace().display()));
        run(cargo().current_dir(scratch).args(["install", "--git", &url, "trim", "--root"]).arg(&root))?;
        run_demo(&root.join("bin/trim"))?;
    }
    Ok(())
}

pub fn make(arguments: &Arguments) -> Result<()> {
    install(&[Tool::DPKG, Tool::STRIP, Tool::IP])?;
    let trim = build("trim", if arguments.quick { Profile::Debug } else { Profile::Release })?;
    let folder = target_folder()?.join("package");
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    let made = [debian_package(&trim, &folder)?, tarball(&trim, &folder)?];
    if arguments.check {
        let scratch = PathBuf::from(read_from("mktemp", &["-d"])?);
        let outcome = check(&made, !arguments.quick, &scratch);
        fs::remove_dir_all(scratch)?;
        outcome?;
    }
    made.iter().for_each(|path| println!("{}", path.display()));
    Ok(())
}
