//! Words for a failure to bind a socket.

use std::io;

/// Why a socket could not be bound, with the cure.
pub fn explain_bind_error(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => "the port is taken; stop the program that holds it (see `ss \
                                     -tulpn`) or choose another"
            .into(),
        io::ErrorKind::AddrNotAvailable => {
            "this host has no such address; choose one from `ip address`".into()
        }
        io::ErrorKind::PermissionDenied => {
            "permission denied; run as root, or choose a port above 1023".into()
        }
        _ => error.to_string(),
    }
}
