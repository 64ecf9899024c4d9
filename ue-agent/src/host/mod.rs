//! What the agent needs of the host: its links, its resolver, and the user's hook programs.

mod arp;
pub mod hook;
pub mod link_watcher;
pub mod netlink;
pub mod proxies;
mod reverse_path;
