//! The Debian package under a real systemd, with udev.

mod getting_started;
mod machine;
mod package;
mod sandbox;
