//! Open transactions as data, so that another process can go on with them.

use std::net::SocketAddr;

use rand::Rng;
use serde::{Deserialize, Serialize};

use super::{Client, ClientId, Server, ServerId, Transactions};
use crate::time::Time;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct Saved<O> {
    clients: Vec<(ClientId, Client<O>)>,
    servers: Vec<(ServerId, Server<O>)>,
}

impl<O> Saved<O> {
    /// Without the CANCELs, which are saved with their INVITEs.
    pub(crate) fn ids(&self) -> (Vec<ClientId>, Vec<ServerId>) {
        let clients = self.clients.iter().map(|(id, _)| *id).filter(|id| !id.is_cancel());
        (clients.collect(), self.servers.iter().map(|(id, _)| *id).collect())
    }
}

impl<O: Clone> Transactions<O> {
    /// Numbers its transactions apart from those of any other process.
    pub(crate) fn numbered_at_random(rng: &mut impl Rng) -> Self {
        Self { next_server_id: rng.random::<u64>() >> 1, ..Self::default() }
    }

    pub(crate) fn unused_server_id(&mut self) -> ServerId {
        self.next_server_id += 1;
        ServerId(self.next_server_id)
    }

    pub(crate) fn is_waiting(&self, id: ClientId) -> bool {
        self.clients.get(&id).is_some_and(|client| client.is_waiting())
    }

    /// Sends no 100 Trying for a request until it has been saved.
    pub(crate) fn withhold_trying(&mut self, id: ServerId) {
        self.servers.entry(id).and_modify(|server| server.withholds_trying = true);
    }

    pub(crate) fn save(&mut self, clients: &[ClientId], servers: &[ServerId]) -> Saved<O> {
        for id in servers {
            self.servers.entry(*id).and_modify(|server| server.withholds_trying = false);
        }
        let clients = clients.iter().flat_map(|id| [*id, id.of_cancel()]);
        Saved {
            clients: clients
                .filter_map(|id| Some((id, Client::clone(self.clients.get(&id)?))))
                .collect(),
            servers: servers
                .iter()
                .filter_map(|id| Some((*id, Server::clone(self.servers.get(id)?))))
                .collect(),
        }
    }

    pub(crate) fn restore(&mut self, now: Time, saved: Saved<O>, owner: &O, own: &[SocketAddr]) {
        for (id, mut client) in saved.clients {
            client.owner = (!id.is_cancel()).then(|| owner.clone());
            client.flow.rehome(own);
            client.resume(now);
            self.clients.insert(id, Box::new(client));
            self.schedule_client(id);
        }
        for (id, mut server) in saved.servers {
            server.owner = Some(owner.clone());
            server.flow.rehome(own);
            self.server_ids.insert(server.key.clone(), id);
            self.servers.insert(id, Box::new(server));
            self.schedule_server(id);
        }
    }
}
