//! Builds trim for another architecture, and runs the result in an emulator.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    checkout::{Profile, cargo, target_folder},
    host::{Tool, install, output, run},
};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Architecture {
    Amd64,
    Arm64,
}

impl Architecture {
    pub fn debian_name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// As `uname -m` and Rust have it.
    pub fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    pub fn is_foreign(self) -> bool {
        self.machine() != std::env::consts::ARCH
    }

    fn rust_target(self) -> String {
        format!("{}-unknown-linux-gnu", self.machine())
    }

    /// One of the GNU tools, such as `strip`.
    pub fn tool(self, name: &str) -> String {
        format!("{}-linux-gnu-{name}", self.machine())
    }

    fn tools(self) -> [Tool; 3] {
        match self {
            Self::Amd64 => [
                Tool { file: "x86_64-linux-gnu-gcc", package: "gcc-x86-64-linux-gnu" },
                Tool {
                    file: "/usr/x86_64-linux-gnu/include/stdio.h",
                    package: "libc6-dev-amd64-cross",
                },
                Tool { file: "qemu-x86_64", package: "qemu-user" },
            ],
            Self::Arm64 => [
                Tool { file: "aarch64-linux-gnu-gcc", package: "gcc-aarch64-linux-gnu" },
                Tool {
                    file: "/usr/aarch64-linux-gnu/include/stdio.h",
                    package: "libc6-dev-arm64-cross",
                },
                Tool { file: "qemu-aarch64", package: "qemu-user" },
            ],
        }
    }

    fn install_standard_library(self) -> Result<()> {
        let target = self.rust_target();
        let folder =
            output(Command::new("rustc").args(["--print", "target-libdir", "--target", &target]));
        if folder.is_some_and(|folder| Path::new(&folder).exists()) {
            return Ok(());
        }
        run(Command::new("rustup").args(["target", "add", &target]))
            .with_context(|| format!("install Rust's standard library for {target}"))
    }

    /// Installs what the build lacks, and returns the program's path.
    pub fn build(self, profile: Profile) -> Result<PathBuf> {
        install(&self.tools())?;
        self.install_standard_library()?;
        let target = self.rust_target();
        let linker = format!("CARGO_TARGET_{}_LINKER", target.to_uppercase().replace('-', "_"));
        let mut build = cargo();
        build.args(["build", "--package", "trim", "--target", &target]).args(profile.flag());
        run(build.env(linker, self.tool("gcc")))?;
        Ok(target_folder()?.join(target).join(profile.folder()).join("trim"))
    }

    /// A command that runs `program` under qemu-user, with the C library of the cross compiler.
    pub fn emulate(self, program: &Path) -> Command {
        let mut command = Command::new(format!("qemu-{}", self.machine()));
        command.arg("-L").arg(format!("/usr/{}-linux-gnu", self.machine())).arg(program);
        command
    }
}
