//! Open transactions as data, so that another process can go on with them.

use serde::{Deserialize, Serialize};

use super::{
    client::Client,
    id::{ClientId, ServerId},
    server::Server,
};

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Saved<O> {
    pub(super) clients: Vec<(ClientId, Client<O>)>,
    pub(super) servers: Vec<(ServerId, Server<O>)>,
}

impl<O> Saved<O> {
    /// Without the CANCELs, which are saved with their INVITEs.
    pub(crate) fn ids(&self) -> (Vec<ClientId>, Vec<ServerId>) {
        let clients = self.clients.iter().map(|(id, _)| *id).filter(|id| !id.is_cancel());
        (clients.collect(), self.servers.iter().map(|(id, _)| *id).collect())
    }
}
