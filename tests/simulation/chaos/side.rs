//! One user's home network, device and phone.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use app_server::Server;
use rand::{Rng, rngs::StdRng};
use sip_control::{
    b2bua::Policy,
    flow::{Peer, Transport},
    media::Access,
    time::Time,
    user_agent::{SessionId, UserAgent},
};
use state_store::{Kind, Record};
use ue_agent::{Agent, Link};

use crate::translator::Translator;

type Records = BTreeMap<(Kind, String), Record>;

pub const NAMES: [&str; 2] = ["alice", "bob"];
pub const INTERFACES: [&str; 2] = ["wlan0", "cell0"];
pub const INTERNAL: [u8; 4] = [10, 255, 0, 1];

pub fn home_address(side: usize) -> SocketAddr {
    ([10, 100, side as u8, 1], 5060).into()
}

fn proxy_address(side: usize, link: usize) -> SocketAddr {
    ([10, 101, side as u8, link as u8], 5060).into()
}

pub fn phone_address() -> SocketAddr {
    (INTERNAL, 5062).into()
}

pub struct Side {
    /// For each interface: its P-CSCF, or the AS itself.
    pub proxies: [SocketAddr; 2],
    pub server: Server,
    pub anchor: Translator,
    pub agent: Agent,
    pub translator: Translator,
    pub phone: UserAgent,
    /// The address of each interface that is up.
    pub links: [Option<IpAddr>; 2],
    /// The phone's established sessions: the call's number, and where it was first told to send.
    pub sessions: BTreeMap<SessionId, (u16, SocketAddr)>,
    pub dialled: BTreeSet<SessionId>,
    configs: (app_server::Config, ue_agent::Config),
    /// What the AS and the agent have stored.
    stores: [Records; 2],
    /// The AS's bindings from before its last start are left to their leases.
    leased_below: u64,
}

impl Side {
    pub fn new(side: usize, has_core: bool, rng: &mut StdRng) -> Self {
        let optimize_after = [Some(0), Some(0), Some(rng.random_range(0..5000)), None]
            [rng.random_range(0..4)]
        .map(Duration::from_millis);
        let server = app_server::Config {
            users: format!("{}:secret", NAMES[side]).parse().unwrap(),
            trust: vec![home_address(1 - side).ip().into(), "10.101.0.0/16".parse().unwrap()],
            policy: Policy {
                optimize_after,
                optimize_jitter: Duration::from_millis(rng.random_range(0..300)),
                ..Policy::default()
            },
            ..app_server::Config::new(vec![home_address(side)])
        };
        let user: sip_control::syntax::Uri =
            format!("sip:{}@{}", NAMES[side], home_address(side)).parse().unwrap();
        let agent = ue_agent::Config {
            user: user.clone(),
            password: Some("secret".into()),
            auth_name: None,
            interfaces: INTERFACES.map(String::from).into(),
            internal_address: INTERNAL.into(),
            registers: true,
            reserves: rng.random_bool(0.3),
            trust: Vec::new(),
            phone: Some(format!("sip:{}", phone_address()).parse().unwrap()),
            instance: side as u128,
            device: None,
        };
        Self {
            configs: (server.clone(), agent.clone()),
            stores: Default::default(),
            leased_below: 0,
            proxies: [0, 1]
                .map(|link| if has_core { proxy_address(side, link) } else { home_address(side) }),
            server: Server::new(server, rng.random()),
            anchor: Translator::anchor([10, 100, side as u8, 2].into()),
            agent: Agent::new(agent, rng.random()),
            translator: Translator::on_device(INTERNAL.into()),
            phone: UserAgent::new(user, rng.random()),
            links: [None; 2],
            sessions: BTreeMap::new(),
            dialled: BTreeSet::new(),
        }
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.links.contains(&Some(address))
    }

    pub fn set_link(&mut self, now: Time, index: usize, address: Option<IpAddr>) {
        self.links[index] = address;
        self.show_links(now);
    }

    fn show_links(&mut self, now: Time) {
        let link = |(index, address): (usize, &Option<IpAddr>)| {
            let address = (*address)?;
            Some(Link {
                name: INTERFACES[index].to_owned(),
                access: Access { ifindex: index as u32, address },
                sip: (address, 5060).into(),
                proxy: Peer::new(Transport::Udp, self.proxies[index]),
            })
        };
        self.agent.set_links(now, self.links.iter().enumerate().filter_map(link).collect());
    }

    pub fn keep_journals(&mut self) {
        self.server.keep_journal();
        self.agent.keep_journal();
        self.anchor.forgives = true;
        self.translator.forgives = true;
    }

    pub fn save(&mut self, now: Time) {
        let [of_server, of_agent] = self.stores.each_mut().map(|store| {
            |kind, name, record| match record {
                Some(record) => drop(store.insert((kind, name), record)),
                None => drop(store.remove(&(kind, name))),
            }
        });
        self.server.take_changes(now, of_server);
        self.agent.take_changes(now, of_agent);
    }

    pub fn restart_server(&mut self, now: Time, seed: [u8; 32]) {
        self.server = Server::new(self.configs.0.clone(), seed);
        self.server.keep_journal();
        self.leased_below = self.anchor.created();
        for ((kind, name), record) in &self.stores[0] {
            match kind {
                Kind::User => self.server.restore_user(name, Some(record)).unwrap(),
                _ => self.server.restore_call(now, record).unwrap(),
            }
        }
        for binding in self.server.b2bua().bindings().collect::<Vec<_>>() {
            let packets = self.anchor.bindings().contains_key(&binding.1).then_some(0);
            self.server.b2bua_mut().note_packets(now, binding, packets, None);
        }
    }

    pub fn restart_agent(&mut self, now: Time, seed: [u8; 32]) {
        self.agent = Agent::new(self.configs.1.clone(), seed);
        self.agent.keep_journal();
        self.stores[1].iter().for_each(|((kind, name), record)| {
            self.agent.restore(now, *kind, name, record).unwrap()
        });
        let used: Vec<_> = self.agent.b2bua().bindings().map(|(_, id)| id).collect();
        self.translator.retain(|id| used.contains(id));
        self.show_links(now);
    }

    pub fn expire_leases(&mut self) {
        let used: Vec<_> = self.server.b2bua().bindings().map(|(_, id)| id).collect();
        self.anchor.retain(|id| id.0 >= self.leased_below || used.contains(id));
    }
}
