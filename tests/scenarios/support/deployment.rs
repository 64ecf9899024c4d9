//! Translators and ASs on hosts of their own, with a token between them.

use std::net::SocketAddr;

use anyhow::Result;
use app_server::api::Status;
use serde::de::DeserializeOwned;
use testbed::{Home, Host, MemoryFile, Process, World};
use translator_user::Attach;

pub const TOKEN: &str = "a-token-of-sufficient-length";

pub struct Machine {
    pub host: Host,
    pub process: Process,
    /// A translator's control address, or an AS's for SIP.
    pub address: SocketAddr,
}

pub struct Deployment {
    pub world: World,
    pub token: MemoryFile,
    users: MemoryFile,
}

impl Deployment {
    pub fn new() -> Result<Self> {
        Ok(Self {
            world: crate::world(Attach::Tc)?,
            token: MemoryFile::new(format!("{TOKEN}\n"))?,
            users: World::users()?,
        })
    }

    pub fn translator(&self, host: Host, flags: &str) -> Result<Machine> {
        let address = SocketAddr::new(host.port.ipv4, 8462);
        let token = self.token.path();
        let own = format!(
            "--interface eth0 --address {} --listen {address} --token-file {token}",
            address.ip()
        );
        Ok(Machine {
            process: self.world.daemon(&host.namespace, &format!("translator {own} {flags}"))?,
            host,
            address,
        })
    }

    pub fn server(&self, host: Host, translators: &[Machine], flags: &str) -> Result<Machine> {
        let address = SocketAddr::new(host.port.ipv4, 5060);
        let pool: Vec<String> = translators.iter().map(|one| one.address.to_string()).collect();
        let pool = pool.join(",");
        let token = self.token.path();
        let users = self.users.path();
        let own = format!(
            "--sip {address} --api {} --users {users} --translator {pool} --translator-token-file \
             {token}",
            Home::API
        );
        Ok(Machine {
            process: self.world.daemon(&host.namespace, &format!("as {own} {flags}"))?,
            host,
            address,
        })
    }

    pub fn ctl<T: DeserializeOwned>(&self, server: &Machine, arguments: &str) -> Result<T> {
        self.world.ctl(&server.host.namespace, &format!("--api {} {arguments}", Home::API))
    }

    pub fn status(&self, server: &Machine) -> Result<Status> {
        self.ctl(server, "status")
    }

    /// For each translator; `None` if it does not answer.
    pub fn bindings(&self, server: &Machine) -> Result<Vec<Option<u64>>> {
        Ok(self
            .status(server)?
            .translators
            .into_iter()
            .map(|one| Some(one.stats?.bindings))
            .collect())
    }
}
