//! How each of the five daemons is set up and run, and what a reload changes in it.

use anyhow::Result;
use clap::FromArgMatches;
use daemon_support::Supervisor;

use super::secrets::Secrets;
use crate::{
    arguments::{AsArguments, TranslatorArguments, UeArguments},
    context::{self, ContextArguments},
    daemons::{self, AgentSetup, TranslatorSetup},
    roaming::{self, RouterArguments},
};

/// Implemented by a daemon's arguments.
pub trait Daemon: FromArgMatches + 'static {
    /// The arguments, checked, with the content of the files that they name.
    type Setup: Send;
    /// What the running daemon takes from a new setup, besides its secrets.
    type Reload: Send;
    /// The flags that [`Self::Reload`] carries, and that the daemon applies.
    const RELOADED: &[&str];

    /// It changes nothing on the host.
    fn set_up(self) -> Result<Self::Setup>;
    fn secrets(setup: &Self::Setup) -> Secrets;
    fn reload(setup: Self::Setup) -> Self::Reload;
    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()>;
}

impl Daemon for TranslatorArguments {
    type Setup = TranslatorSetup;
    type Reload = ();
    const RELOADED: &[&str] = &[];

    fn set_up(self) -> Result<Self::Setup> {
        daemons::translator(self)
    }

    fn secrets(setup: &Self::Setup) -> Secrets {
        Secrets::of_gate(&setup.gate)
    }

    fn reload(_: Self::Setup) {}

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<()>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        setup.run(supervisor, stop).await
    }
}

impl Daemon for AsArguments {
    type Setup = app_server::DaemonConfig;
    type Reload = app_server::Config;
    const RELOADED: &[&str] = &["users", "trust", "access-networks", "rate-limit", "max-calls"];

    fn set_up(self) -> Result<Self::Setup> {
        daemons::application_server(self)
    }

    fn secrets(setup: &Self::Setup) -> Secrets {
        Secrets::of_gate(&setup.gate)
            .with_tls(&setup.tls)
            .with_token("translator-token-file", setup.pool.credentials.token.as_ref())
            .with_token(
                "context-token-file",
                setup.context.as_ref().and_then(|client| client.token.as_ref()),
            )
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.server
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(app_server::run_supervised(setup, supervisor, stop).await?)
    }
}

impl Daemon for UeArguments {
    type Setup = AgentSetup;
    type Reload = ue_agent::Config;
    const RELOADED: &[&str] = &["password-file", "trust", "phone"];

    fn set_up(self) -> Result<Self::Setup> {
        daemons::agent(self)
    }

    fn secrets(AgentSetup { config, .. }: &Self::Setup) -> Secrets {
        Secrets::of_gate(&config.gate)
            .with_tls(&config.tls)
            .with_token(
                "context-token-file",
                config.context.as_ref().and_then(|link| link.client.token.as_ref()),
            )
            .with_password(config.agent.password.is_some())
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.config.agent
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(ue_agent::run_supervised(setup.config, setup.options, supervisor, stop).await?)
    }
}

impl Daemon for ContextArguments {
    type Setup = context_server::DaemonConfig;
    type Reload = context_server::Pace;
    const RELOADED: &[&str] = &["settle", "dwell"];

    fn set_up(self) -> Result<Self::Setup> {
        context::server(self)
    }

    fn secrets(setup: &Self::Setup) -> Secrets {
        Secrets::of_gate(&setup.gate)
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.pace
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(context_server::run_supervised(setup, supervisor, stop).await?)
    }
}

impl Daemon for RouterArguments {
    type Setup = access_router::DaemonConfig;
    type Reload = access_router::Config;
    const RELOADED: &[&str] = &["users", "neighbour"];

    fn set_up(self) -> Result<Self::Setup> {
        roaming::router(self)
    }

    fn secrets(_: &Self::Setup) -> Secrets {
        Secrets::default()
    }

    fn reload(setup: Self::Setup) -> Self::Reload {
        setup.router
    }

    async fn run(
        setup: Self::Setup,
        supervisor: Supervisor<Self::Reload>,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        Ok(access_router::run_supervised(setup, supervisor, stop).await?)
    }
}
