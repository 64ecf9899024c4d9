//! Serves only some users of this host, where there is no token.

use std::{
    ffi::CString,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use nix::unistd::{Group, Uid, User, getgrouplist};
use tokio::{net::TcpListener, task::spawn_blocking};

use super::denial::Denial;
use crate::{Error, netlink::tcp_socket_owner, privileges::is_root_or_own_user};

/// The Unix group whose members are served, besides root and this process's own user.
#[derive(Clone)]
pub(super) struct LocalGroup(Arc<str>);

impl LocalGroup {
    pub fn named(name: &str) -> Self {
        Self(name.into())
    }

    /// Finds at the start what would otherwise refuse everybody.
    pub fn check_host(&self, listener: &TcpListener) -> Result<(), Error> {
        let owner = listener.local_addr().and_then(|own| {
            let nowhere: IpAddr = match own {
                SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            };
            tcp_socket_owner(own, SocketAddr::new(nowhere, 0))
        });
        if let Err(error) = owner {
            return Err(Error::Config(format!(
                "--local-group needs the kernel's tcp_diag ({error}); load that module, or give \
                 --token-file"
            )));
        }
        let group = &*self.0;
        if !matches!(Group::from_name(group), Ok(Some(_))) {
            tracing::warn!(
                "there is no group {group:?}, so only root and the daemon's own user are served"
            );
        }
        Ok(())
    }

    /// A client whose user is not known is refused.
    pub async fn check(&self, user: Option<Uid>) -> Result<(), Denial> {
        let is_allowed = match user {
            Some(uid) if is_root_or_own_user(uid) => true,
            Some(uid) => {
                let group = self.0.clone();
                matches!(spawn_blocking(move || is_member(uid, &group)).await, Ok(Ok(true)))
            }
            None => false,
        };
        if is_allowed { Ok(()) } else { Err(Denial::WrongUser(self.0.clone())) }
    }
}

/// It may block, since the user database may be on another host.
fn is_member(uid: Uid, group: &str) -> io::Result<bool> {
    let Some((user, group)) = User::from_uid(uid)?.zip(Group::from_name(group)?) else {
        return Ok(false);
    };
    Ok(getgrouplist(&CString::new(user.name)?, user.gid)?.contains(&group.gid))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_own_user_is_served_and_an_unknown_one_is_not() {
        let group = LocalGroup::named("no-such-group");
        let refusal = Err(Denial::WrongUser("no-such-group".into()));
        assert_eq!(group.check(Some(Uid::effective())).await, Ok(()));
        assert_eq!(group.check(Some(Uid::from_raw(54_321))).await, refusal);
        assert_eq!(group.check(None).await, refusal);
    }
}
