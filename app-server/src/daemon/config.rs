//! The settings of a running AS.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use daemon_support::auth::AccessControl;
use sip_control::transport::Tls;

use crate::{cluster::RedisAddress, pool::PoolConfig, server::Config};

/// All that [`crate::run`] needs: the settings of the server, and what it is connected to.
pub struct DaemonConfig {
    /// The server's settings. A wildcard among its addresses stands for those that the host has or
    /// gets.
    pub server: Config,
    /// The control addresses of the translators.
    pub translators: Vec<SocketAddr>,
    /// Where the operator's HTTP API listens.
    pub api: SocketAddr,
    /// The certificates for SIP over TLS.
    pub tls: Tls,
    /// The public address of a local one, behind one-to-one NAT.
    pub advertised: HashMap<IpAddr, IpAddr>,
    /// How it talks to the translators.
    pub pool: PoolConfig,
    /// Who may use the API.
    pub gate: AccessControl,
    /// Where calls and registrations are kept.
    pub storage: Storage,
    /// The file that gets a line for each finished call.
    pub call_records: Option<PathBuf>,
    /// The context server to tell of sessions.
    pub context: Option<context_server::client::Client>,
}

/// Where calls and registrations are kept.
pub enum Storage {
    /// In memory only, so that they end with the process.
    Memory,
    /// In a state directory, from which the next run goes on.
    Folder(PathBuf),
    /// In Redis, which the ASs of a cluster share.
    Redis(RedisAddress),
}
