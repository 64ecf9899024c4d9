//! The user's programs that switch the radio and reserve resources.

use std::{net::IpAddr, path::PathBuf};

use tokio::task::JoinSet;

use crate::host::hook;

/// The result of a program that has ended.
pub enum Finished {
    Radio(Result<(), String>),
    Reservation(Result<(), String>),
}

/// A task for which no program is configured succeeds at once.
pub struct Hooks {
    radio: Option<PathBuf>,
    reserve: Option<PathBuf>,
    running: JoinSet<Finished>,
}

async fn run(program: Option<PathBuf>, [first, second]: [String; 2]) -> Result<(), String> {
    let Some(program) = program else { return Ok(()) };
    hook::run(&program, &[&first, &second]).await
}

impl Hooks {
    pub fn new(radio: Option<PathBuf>, reserve: Option<PathBuf>) -> Self {
        Self { radio, reserve, running: JoinSet::new() }
    }

    pub fn switch_radio(&mut self, from: String, to: String) {
        let program = run(self.radio.clone(), [from, to]);
        self.running.spawn(async { Finished::Radio(program.await) });
    }

    pub fn reserve(&mut self, interface: String, address: IpAddr) {
        let program = run(self.reserve.clone(), [interface, address.to_string()]);
        self.running.spawn(async { Finished::Reservation(program.await) });
    }

    /// `None` when nothing runs. Cancel safe.
    pub async fn next(&mut self) -> Option<Finished> {
        self.running.join_next().await?.ok()
    }
}
