//! Bindings of several owners in one translator, and a client of today before the released one.

use anyhow::{Result, bail};
use sip_control::media::{BindingId, Protocol};
use testbed::{Home, Host, World};
use translator_user::{
    Attach, Handle,
    control::{
        BindingOwner, ErrorCode, ExtendedReply, ExtendedRequest, Failure, Feature, Reply, Request,
    },
};

use crate::{released_trim, share_machine, world};

/// Runs `work` with a client of the host's translator.
fn with_client<T: Send>(
    host: &Host,
    work: impl AsyncFnOnce(&Handle) -> Result<T> + Send,
) -> Result<T> {
    host.namespace.enter(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async { work(&Handle::connect(Home::CONTROL)).await })
    })
}

async fn create(translator: &Handle, owner: BindingOwner) -> Result<BindingId> {
    let request = ExtendedRequest::CreateOwned {
        owner,
        protocol: Protocol::Udp,
        label: String::new(),
        legs: Box::default(),
        lease_ms: None,
    };
    match translator.call_extended(request).await? {
        ExtendedReply::Basic(Reply::Created(anchor)) => Ok(anchor.id),
        other => bail!("unexpected {other:?}"),
    }
}

async fn all_bindings(translator: &Handle) -> Result<Vec<BindingId>> {
    match translator.call(Request::List { after: None }).await? {
        Reply::Bindings(page) => Ok(page.iter().map(|info| info.anchor.id).collect()),
        other => bail!("unexpected {other:?}"),
    }
}

#[test]
fn after_a_restart_each_owner_frees_only_its_own_unused_bindings() -> Result<()> {
    let _machine = share_machine();
    let world = world(Attach::Tc)?;
    let host = world.host()?;
    let state = tempfile::tempdir()?;
    let mut daemon = world.translator(&host, &format!("--state-dir {}", state.path().display()))?;
    let tunnels: BindingOwner = "tunnels".parse()?;
    let [call, tunnel] = with_client(&host, async |translator| {
        assert!(translator.features().await?.contains(&Feature::CreateOwned));
        create(translator, BindingOwner::CALLS).await?;
        let call = create(translator, BindingOwner::CALLS).await?;
        Ok([call, create(translator, tunnels.clone()).await?])
    })?;
    daemon.kill()?;
    daemon.restart()?;
    with_client(&host, async |translator| {
        translator.free_unused(BindingOwner::CALLS, |id| id == call).await?;
        assert_eq!(all_bindings(translator).await?, [call, tunnel]);
        translator.free_unused(tunnels, |_| false).await?;
        assert_eq!(all_bindings(translator).await?, [call]);
        Ok(())
    })
}

#[test]
fn the_released_translator_has_no_features_and_serves_calls_as_the_only_owner() -> Result<()> {
    let _machine = share_machine();
    let world = World::new(&released_trim(), Attach::Tc)?;
    let host = world.host()?;
    let _daemon = world.translator(&host, "")?;
    with_client(&host, async |translator| {
        assert_eq!(translator.features().await?, []);
        let refused = create(translator, "tunnels".parse()?).await.unwrap_err();
        let Failure::Refused(refusal) = refused.downcast()? else { bail!("it did not answer") };
        assert_eq!(refusal.code, ErrorCode::BadRequest);

        create(translator, BindingOwner::CALLS).await?;
        let call = create(translator, BindingOwner::CALLS).await?;
        assert!(translator.free_unused("tunnels".parse()?, |_| false).await.is_err());
        translator.free_unused(BindingOwner::CALLS, |id| id == call).await?;
        assert_eq!(all_bindings(translator).await?, [call]);
        Ok(())
    })
}
