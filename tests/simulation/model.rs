//! A translator as a table, to check what the B2BUA asks of the real one.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sip_control::media::{Anchor, BindingId, LegSpec, MediaCommand, MediaReply};

pub struct Translator {
    pub address: IpAddr,
    pub bindings: BTreeMap<BindingId, [LegSpec; 2]>,
    pub is_full: bool,
    /// After a restart, a B2BUA may name a binding that it has freed.
    pub forgives: bool,
    pub created: u64,
}

pub fn port(id: BindingId, leg: usize) -> u16 {
    10_000 + id.0 as u16 * 4 + leg as u16 * 2
}

pub fn remote(leg: &LegSpec) -> Option<SocketAddr> {
    leg.remote.map(|remote| SocketAddr::new(remote.address, remote.port))
}

impl Translator {
    pub fn new(address: IpAddr) -> Self {
        Self { address, bindings: BTreeMap::new(), is_full: false, forgives: false, created: 0 }
    }

    pub fn apply(&mut self, command: MediaCommand) -> MediaReply {
        match command {
            MediaCommand::Create { .. } if self.is_full => {
                MediaReply::Refused("no free ports".to_owned())
            }
            MediaCommand::Create { .. } => {
                let id = BindingId(self.created);
                self.created += 1;
                self.bindings.insert(id, Default::default());
                MediaReply::Created(Anchor {
                    id,
                    addresses: vec![self.address],
                    ports: [port(id, 0), port(id, 1)],
                })
            }
            MediaCommand::Update { id, .. }
                if self.forgives && !self.bindings.contains_key(&id) =>
            {
                MediaReply::Gone
            }
            MediaCommand::Update { id, legs, .. } => {
                *self.bindings.get_mut(&id).expect("an update names a live binding") = *legs;
                MediaReply::Updated { backlog: Duration::ZERO }
            }
            MediaCommand::Delete { id } => {
                assert!(
                    self.bindings.remove(&id).is_some() || self.forgives,
                    "a binding is freed once"
                );
                MediaReply::Deleted(Some(Default::default()))
            }
        }
    }

    /// The new source and the destination of a packet that arrives on `local_port`. No grace is
    /// given.
    pub fn forward(
        &self,
        source: SocketAddr,
        local_port: u16,
    ) -> Result<(SocketAddr, SocketAddr), String> {
        let id = BindingId(u64::from(local_port - 10_000) / 4);
        let leg = usize::from(local_port % 4 / 2);
        let legs = self
            .bindings
            .get(&id)
            .ok_or(format!("{}: no binding on port {local_port}", self.address))?;
        let near = &legs[leg];
        let far = &legs[1 - leg];
        if remote(near) != Some(source) || far.hold {
            return Err(format!("{}: {source} cannot pass {legs:?}", self.address));
        }
        let own = far.access.map_or(self.address, |access| access.address);
        Ok((SocketAddr::new(own, port(id, 1 - leg)), remote(far).ok_or("no far end")?))
    }
}
