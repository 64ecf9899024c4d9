//! A device with one radio among three access networks. Its home AS serves the first, and a visited
//! AS the others.

mod cell;
mod disruption;
mod medium;
mod radio;

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Result;
use cell::INTERFACE;
pub use cell::{CELLS, Cell};
pub use disruption::{Conversation, Disruption};
use ipnet::IpNet;
use medium::Medium;
pub use radio::Radio;
use radio::{STRONG, State, WEAK};
use sip_control::mih;
use tempfile::TempDir;
use ue_agent::api::Status;

use crate::{
    Home, Host, MemoryFile, Namespace, Process, World, tun::open_tap, wait_for, wait_until,
};

pub const ROUTER_METRICS_PORT: u16 = 8464;

#[derive(Clone)]
pub struct Plan {
    /// Between the device and its router, one way.
    pub delay: Duration,
    pub switch_time: Duration,
    /// Which cells run `trim access-router`.
    pub routers: [bool; CELLS],
    pub transfers_context: bool,
    /// Keys of each cell's `[[network]]`: its policy, which both ASs know.
    pub policies: [&'static str; CELLS],
    /// Whether the visited networks name a proxy. It is the home AS.
    pub names_proxy: bool,
    /// Lines of the home AS's `[preferences]`.
    pub preferences: &'static str,
    pub server_flags: &'static str,
    /// With none, the agent uses the stand-in for wpa_supplicant.
    pub roam_command: Option<String>,
    pub agent_flags: &'static str,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            delay: Duration::from_millis(10),
            switch_time: Duration::from_millis(50),
            routers: [false; CELLS],
            transfers_context: false,
            policies: [""; CELLS],
            names_proxy: false,
            preferences: "",
            server_flags: "",
            roam_command: None,
            agent_flags: "",
        }
    }
}

pub struct Roaming {
    pub agent: Process,
    pub namespace: Namespace,
    pub internal: IpAddr,
    pub radio: Arc<Radio>,
    pub routers: Vec<Option<Process>>,
    pub cells: Vec<Host>,
    pub home: Home,
    pub visited: Option<Home>,
    /// The home AS trusts it.
    pub far_host: Host,
    /// The routers'.
    pub users: MemoryFile,
    pub world: World,
    _files: ([MemoryFile; 2], TempDir),
}

impl Plan {
    /// The file for `--access-networks` of the home AS, or of the visited one.
    fn networks(
        &self,
        is_ipv6: bool,
        is_home: bool,
        [home, visited]: [IpAddr; 2],
    ) -> Result<MemoryFile> {
        let partner = SocketAddr::new(if is_home { visited } else { home }, mih::DEFAULT_PORT);
        let mut text = format!(
            "[[agreement]]\nname = 'friends'\naddress = '{partner}'\nsecret = 'a secret of the \
             testbed'\n"
        );
        for (at, policy) in self.policies.iter().enumerate() {
            let gateway = Cell(at).address(is_ipv6, 1);
            let point = Cell(at).access_point();
            text += &format!(
                "[[network]]\nname = 'cell{at}'\nprefix = '{}'\naccess-points = \
                 ['{point}']\n{policy}\n",
                gateway.trunc()
            );
            if is_home != (at == 0) {
                text += "agreement = 'friends'\n";
                continue;
            }
            let pool =
                IpNet::new(Cell(at).address(is_ipv6, 128).addr(), gateway.max_prefix_len() - 6)?;
            text += &format!("pool = '{pool}'\ngateway = '{}'\n", gateway.addr());
            if self.names_proxy && !is_home {
                text += &format!("proxy = '{}'\n", SocketAddr::new(home, 5060));
            }
        }
        MemoryFile::new(format!("{text}[preferences]\n{}\n", self.preferences))
    }

    fn start_router(
        &self,
        world: &World,
        cell: Cell,
        host: &Host,
        users: &MemoryFile,
    ) -> Result<Process> {
        let others = (0..CELLS).filter(|other| self.routers[*other] && *other != cell.0).map(Cell);
        let neighbour = |other: Cell| {
            format!(
                " --neighbour {}={}@{}",
                other.access_point(),
                other.address(true, 1),
                other.router_mac()
            )
        };
        let own = format!(
            "--interface radio0 --address {} --users {}",
            cell.address(true, 1),
            users.path()
        );
        let neighbours: String = others.map(neighbour).collect();
        world.daemon(
            &host.namespace,
            &format!("access-router {own} --metrics 127.0.0.1:{ROUTER_METRICS_PORT}{neighbours}"),
        )
    }
}

impl Roaming {
    /// Returns when Alice's agent has settled in the first cell.
    pub fn new(world: World, plan: &Plan) -> Result<Self> {
        let namespace = Namespace::new()?;
        let users = World::users()?;
        let folder = tempfile::tempdir()?;
        let mut cells = Vec::new();
        let mut taps = Vec::new();
        let mut routers = Vec::new();
        for cell in (0..CELLS).map(Cell) {
            let host = world.host()?;
            let gateway = cell.address(world.ipv6, 1);
            taps.push(open_tap(&host.namespace, "radio0")?);
            host.namespace.sysctl(
                if world.ipv6 { "ipv6/conf/all/forwarding" } else { "ipv4/ip_forward" },
                1,
            )?;
            host.namespace.run(&format!(
                "ip link set radio0 address {} txqueuelen 10000 up",
                cell.router_mac()
            ))?;
            host.namespace.run(&format!("ip address add {gateway} dev radio0"))?;
            world.internet.router.run(&format!(
                "ip route add {} via {}",
                gateway.trunc(),
                world.address(&host.port)
            ))?;
            routers.push(
                plan.routers[cell.0]
                    .then(|| plan.start_router(&world, cell, &host, &users))
                    .transpose()?,
            );
            cells.push(host);
        }
        let medium = Medium::start(open_tap(&namespace, INTERFACE)?, taps, plan.delay);
        medium.attach(Some(0));
        namespace.run(&format!("ip link set {INTERFACE} txqueuelen 10000 up"))?;
        let state = Mutex::new(State {
            strengths: [STRONG, WEAK, WEAK],
            switches: Vec::new(),
            scans: Vec::new(),
            has_dhcp: [true; CELLS],
            failing_roams: [0; CELLS],
        });
        let radio = Arc::new(Radio {
            medium,
            namespace: namespace.clone(),
            is_ipv6: world.ipv6,
            switch_time: plan.switch_time,
            state,
        });
        let socket = folder.path().join(INTERFACE);
        radio.configure(0)?;
        radio.serve_as_supplicant(&socket)?;

        let at_home = world.host()?;
        let abroad = world.host()?;
        let far_host = world.host()?;
        let addresses = [&at_home, &abroad].map(|host| world.address(&host.port));
        let files = [
            plan.networks(world.ipv6, true, addresses)?,
            plan.networks(world.ipv6, false, addresses)?,
        ];
        let flags = |at: usize| {
            let mih = plan
                .transfers_context
                .then(|| format!("--mih {}", SocketAddr::new(addresses[at], mih::DEFAULT_PORT)));
            format!("--access-networks {} {}", files[at].path(), mih.unwrap_or_default())
        };
        let home = world.home(
            at_home,
            &format!(
                "--trust {} {} {}",
                world.address(&far_host.port),
                flags(0),
                plan.server_flags
            ),
            "",
        )?;
        let visited =
            plan.transfers_context.then(|| world.home(abroad, &flags(1), "")).transpose()?;

        let internal = world.internal_address();
        let sip = home.sip;
        let control = match &plan.roam_command {
            Some(program) => format!("--roam-command {program}"),
            None => format!("--supplicant {}", socket.display()),
        };
        let own = format!(
            "--user sip:alice@{sip} --proxy {sip} --interface {INTERFACE} --internal-address \
             {internal}"
        );
        let agent =
            world.daemon(&namespace, &format!("ue {own} {control} {}", plan.agent_flags))?;
        let roaming = Self {
            agent,
            namespace,
            internal,
            radio,
            routers,
            cells,
            home,
            visited,
            far_host,
            users,
            world,
            _files: (files, folder),
        };
        roaming.wait_until_settled().map(|()| roaming)
    }

    pub fn status(&self) -> Result<Status> {
        self.world.ctl(&self.namespace, "status")
    }

    pub fn wait_until_settled(&self) -> Result<()> {
        wait_until("the agent to settle", || {
            self.status().map(|status| status.settled && status.registered)
        })
    }

    /// Where a phone on the device finds its outbound proxy.
    pub fn proxy(&self) -> SocketAddr {
        SocketAddr::new(self.internal, 5060)
    }

    /// The present cell fades, and these come near, the strongest first.
    pub fn fade(&self, towards: &[usize]) {
        let rank = |cell| towards.iter().position(|near| *near == cell);
        self.radio.state().strengths =
            std::array::from_fn(|cell| rank(cell).map_or(WEAK, |rank| STRONG - 10 * rank as i16));
    }

    /// As [`Self::fade`], and waits for the move. Returns the method, as the agent's log names it.
    pub fn walk(&self, towards: &[usize]) -> Result<String> {
        let methods = || -> Vec<String> {
            let method = |line: &str| {
                Some(line.split_once("roamed to ")?.1.split_once(" by ")?.1.to_owned())
            };
            self.agent.output().lines().filter_map(method).collect()
        };
        let earlier = methods().len();
        self.fade(towards);
        wait_for("the agent to roam", || Ok(methods().into_iter().nth(earlier)))
    }
}
