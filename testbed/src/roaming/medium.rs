//! Carries frames between a device and the one cell that it is attached to, with a delay.

use std::{
    collections::VecDeque,
    fs::File,
    io::{Read, Write},
    os::fd::AsFd,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::tun::set_carrier;

const MAX_IN_FLIGHT: usize = 100_000;
const IDLE: Duration = Duration::from_millis(100);

struct Frame {
    due: Instant,
    is_uplink: bool,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct Link {
    cell: Option<usize>,
    in_flight: VecDeque<Frame>,
}

/// Its thread ends when it is dropped.
pub struct Medium {
    device: File,
    cells: Vec<File>,
    /// One way.
    pub delay: Duration,
    link: Mutex<Link>,
}

impl Medium {
    pub fn start(device: File, cells: Vec<File>, delay: Duration) -> Arc<Self> {
        let medium = Arc::new(Self { device, cells, delay, link: Mutex::default() });
        let wanted = Arc::downgrade(&medium);
        std::thread::spawn(move || {
            std::iter::from_fn(|| Weak::upgrade(&wanted)).for_each(|medium| medium.carry())
        });
        medium
    }

    pub fn cell(&self) -> Option<usize> {
        self.link.lock().expect("no holder panics").cell
    }

    /// What is on its way, in either direction, is lost.
    pub fn attach(&self, cell: Option<usize>) {
        *self.link.lock().expect("no holder panics") = Link { cell, in_flight: VecDeque::new() };
    }

    pub fn set_carrier(&self, is_on: bool) -> Result<()> {
        set_carrier(&self.device, is_on)
    }

    fn carry(&self) {
        let mut link = self.link.lock().expect("no holder panics");
        let mut buffer = [0; 2048];
        let ends = || self.cells.iter().chain([&self.device]).enumerate();
        for (at, mut end) in ends() {
            let is_uplink = at == self.cells.len();
            while let Ok(length) = end.read(&mut buffer) {
                if link.cell.is_some_and(|cell| is_uplink || cell == at)
                    && link.in_flight.len() < MAX_IN_FLIGHT
                {
                    link.in_flight.push_back(Frame {
                        due: Instant::now() + self.delay,
                        is_uplink,
                        bytes: buffer[..length].into(),
                    });
                }
            }
        }
        while let Some(cell) = link.cell
            && let Some(frame) = link.in_flight.pop_front_if(|frame| frame.due <= Instant::now())
        {
            let mut end = if frame.is_uplink { &self.cells[cell] } else { &self.device };
            let _ = end.write(&frame.bytes);
        }
        let wait = link
            .in_flight
            .front()
            .map_or(IDLE, |frame| frame.due.saturating_duration_since(Instant::now()));
        drop(link);
        let mut watched: Vec<_> =
            ends().map(|(_, end)| PollFd::new(end.as_fd(), PollFlags::POLLIN)).collect();
        let _ = ppoll(&mut watched, Some(wait.into()), None);
    }
}
