//! The daemon's settings, and why it may fail to start.

use std::{net::SocketAddr, path::PathBuf};

use access_router::host::Host;
use daemon_support::auth::AccessControl;
use sip_control::{
    flow::Transport,
    transport::{ListenError, Tls},
};
use translator_user::TUNNEL_INTERFACE;

use crate::{context::ContextConfig, host::proxies::Proxy, model::Config, roaming::RoamingConfig};

/// The settings of the agent as a process on a host.
pub struct DaemonConfig {
    /// The settings of its signalling.
    pub agent: Config,
    /// The settings of the device's translator. Its state directory is the agent's too.
    pub translator: translator_user::Config,
    /// Where the HTTP API listens.
    pub api: SocketAddr,
    /// The token and the TLS that protect the API.
    pub gate: AccessControl,
    /// The outbound proxies, in order of preference.
    pub proxies: Vec<Proxy>,
    /// The transport to the proxies.
    pub transport: Transport,
    /// The authorities that a proxy's certificate must come from.
    pub tls: Tls,
    /// The SIP port on each access network; 0 lets the kernel choose.
    pub sip_port: u16,
    /// The program that switches a single radio. Its arguments are the old and the new interface.
    pub radio_command: Option<PathBuf>,
    /// The program that reserves resources for the sessions that move to a link. Its arguments are
    /// the interface and its address.
    pub reserve_command: Option<PathBuf>,
    /// The context server to report to. It needs a name for the device.
    pub context: Option<ContextConfig>,
    /// How one of the interfaces moves between access points, if it does.
    pub roaming: Option<RoamingConfig>,
}

/// The reason why the agent could not start, or has had to stop.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A SIP port could not be opened.
    #[error(transparent)]
    Sip(#[from] ListenError),
    /// The device's translator, or the API's listener, has failed.
    #[error(transparent)]
    Translator(#[from] translator_user::Error),
    /// The state directory could not be read.
    #[error(transparent)]
    Store(#[from] state_store::Error),
    /// Roaming names an interface that is not configured.
    #[error("the radio is {0:?}, which is not among the --interface names")]
    StrayRadio(String),
    /// Netlink could not be used to prepare roaming.
    #[error("cannot prepare to roam: {0}")]
    Roaming(std::io::Error),
    /// No proxy serves this interface.
    #[error("{0} has no proxy; add --proxy {0}=HOST:PORT, or one without an interface")]
    NoProxy(String),
    /// A proxy names an interface that is not configured.
    #[error("a proxy is given for {0:?}, which is not among the --interface names")]
    StrayProxy(String),
}

impl DaemonConfig {
    /// Makes the tunnel one of the interfaces, and removes one that an earlier run has left.
    pub(super) async fn prepare_roaming(&mut self) -> Result<Option<(RoamingConfig, Host)>, Error> {
        let Some(roaming) = self.roaming.take() else { return Ok(None) };
        self.agent.interfaces.push(TUNNEL_INTERFACE.to_owned());
        self.translator.interfaces.push(TUNNEL_INTERFACE.to_owned());
        let host = Host::connect().map_err(Error::Roaming)?;
        host.remove_link(TUNNEL_INTERFACE).await.map_err(Error::Roaming)?;
        Ok(Some((roaming, host)))
    }

    /// Checks that the settings fit together, without a look at the host.
    ///
    /// # Errors
    ///
    /// When an interface has no proxy, or a proxy or the radio names one that is not listed.
    pub fn check(&self) -> Result<(), Error> {
        if let Some(radio) =
            self.roaming.as_ref().filter(|radio| !self.agent.interfaces.contains(&radio.interface))
        {
            return Err(Error::StrayRadio(radio.interface.clone()));
        }
        let interfaces = &self.agent.interfaces;
        let mut named = self.proxies.iter().flat_map(|proxy| &proxy.interface);
        if let Some(unlisted) = named.find(|name| !interfaces.contains(name)) {
            return Err(Error::StrayProxy(unlisted.clone()));
        }
        let is_served = |name: &&String| {
            self.proxies.iter().any(|proxy| proxy.interface.as_ref().is_none_or(|own| own == *name))
        };
        interfaces
            .iter()
            .find(|name| !is_served(name))
            .map_or(Ok(()), |name| Err(Error::NoProxy(name.clone())))
    }
}
