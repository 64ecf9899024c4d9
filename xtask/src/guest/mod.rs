//! Runs tests and commands under Debian's kernels, in QEMU.

mod image;
mod kernel;
mod machine;
mod suite;

use anyhow::Result;
use image::Image;
use kernel::Kernel;
use machine::{Init, Machine};

#[derive(clap::Subcommand)]
pub enum Task {
    /// Run the packet fixtures and all guest tests, under each kernel
    Test(suite::Arguments),
    /// Run a shell command as root in the checkout, which the guest sees read-only
    Run {
        #[arg(long)]
        kernel: Kernel,
        /// Boot with systemd as process 1
        #[arg(long)]
        systemd: bool,
        command: String,
    },
    /// Build the guest's disk now, and not at its first use
    Prepare,
}

pub fn perform(task: &Task) -> Result<()> {
    match task {
        Task::Test(arguments) => suite::run(arguments),
        Task::Run { kernel, systemd, command } => {
            let init = if *systemd { Init::Systemd } else { Init::None };
            Machine { image: &Image::get()?, kernel: *kernel, init }.run(command)
        }
        Task::Prepare => Image::get().map(drop),
    }
}
