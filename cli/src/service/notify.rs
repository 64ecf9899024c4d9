//! Tells systemd how a daemon stands, as sd_notify(3) describes. Without `NOTIFY_SOCKET` nobody is
//! told.

use std::{
    ffi::OsStr,
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    time::Duration,
};

use nix::time::{ClockId, clock_gettime};

/// The daemon's own thread sends, so a manager that does not read must not hold it up for long.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);
/// systemd drops a message of more than 4,096 bytes, and with it the news that the daemon is ready.
const MAX_STATUS_CHARS: usize = 900;

/// `status` is the line that `systemctl status` shows.
pub fn ready(status: &str) {
    let status: String =
        status.chars().filter(|c| !c.is_control()).take(MAX_STATUS_CHARS).collect();
    send(&format!("READY=1\nSTATUS={status}\n"));
}

pub fn reloading() {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default();
    send(&format!("RELOADING=1\nMONOTONIC_USEC={}\n", now.as_micros()));
}

pub fn stopping() {
    send("STOPPING=1\n");
}

fn send(message: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET").filter(|socket| !socket.is_empty()) else {
        return;
    };
    if let Err(error) = send_to(&socket, message) {
        tracing::warn!("cannot reach the service manager at {}: {error}", socket.display());
    }
}

fn send_to(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(SEND_TIMEOUT))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}
