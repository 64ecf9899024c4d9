//! The Debian package under a real systemd, with udev.

mod machine;
mod package;
mod sandbox;
