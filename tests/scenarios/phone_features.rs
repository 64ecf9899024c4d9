//! Unmodified baresip and linphonec register, call, hold and transfer through the AS, behind NAT
//! and behind the agent.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use app_server::api::Status;
use testbed::{Device, Home, Host, MemoryFile, Process, World, wait_until};
use translator_user::Attach;

use crate::{
    share_machine,
    support::{baresip::Baresip, handset::Handset, linphone::Linphone},
    world,
};

/// The one that the testbed gives to agents.
const PASSWORD: &str = "correct horse";
/// With their tones. Alice transfers Bob to Carol.
const USERS: [(&str, u32); 3] = [("alice", 400), ("bob", 700), ("carol", 1100)];

#[derive(Clone, Copy)]
enum PhoneModel {
    Baresip,
    Linphone,
}

#[derive(Clone, Copy)]
enum Behind {
    Nat,
    Agent,
}

struct User {
    phone: Box<dyn Handset>,
    uri: String,
    hertz: u32,
    _device: Option<Device>,
}

struct Site {
    users: Vec<User>,
    world: World,
    host: Host,
    _daemons: [Process; 2],
    _passwords: MemoryFile,
}

impl User {
    fn register(
        world: &World,
        sip: SocketAddr,
        (name, hertz): (&str, u32),
        model: PhoneModel,
        behind: Behind,
    ) -> Result<Self> {
        let uri = format!("sip:{name}@{}", sip.ip());
        let (host, address, proxy, device) = match behind {
            Behind::Nat => {
                let Host { namespace, port } = world.host()?;
                port.put_behind_nat()?;
                (namespace, port.ipv4, sip, None)
            }
            Behind::Agent => {
                let device =
                    world.agent(world.radios()?, uri.parse()?, &format!("--proxy {sip}"))?;
                (device.namespace.clone(), device.internal, device.proxy(), Some(device))
            }
        };
        let phone: Box<dyn Handset> = match model {
            PhoneModel::Linphone => {
                Box::new(Linphone::register(&host, &uri, PASSWORD, proxy, hertz)?)
            }
            PhoneModel::Baresip => {
                let account = format!("<{uri}>;outbound=\"sip:{proxy}\";auth_pass=\"{PASSWORD}\"");
                let mut baresip = Baresip::start(&host, address, &account, hertz, None)?;
                baresip.process.wait_for_output("[1 binding]")?;
                Box::new(baresip)
            }
        };
        Ok(Self { phone, uri, hertz, _device: device })
    }

    fn call(&self, other: &Self) -> Result<()> {
        self.phone.dial(&other.uri)?;
        self.talk_with(other)
    }

    fn talk_with(&self, other: &Self) -> Result<()> {
        self.phone
            .hear(other.hertz)
            .with_context(|| format!("{} does not hear {}", self.uri, other.uri))?;
        other
            .phone
            .hear(self.hertz)
            .with_context(|| format!("{} does not hear {}", other.uri, self.uri))
    }

    fn hold(&self, other: &Self) -> Result<()> {
        self.phone.hold()?;
        wait_until(&format!("{} to hold its call", self.uri), || {
            Ok(self.phone.has_held() && other.phone.was_held())
        })
    }
}

impl Site {
    /// The AS trusts nobody, so it challenges every phone and agent.
    fn new(models: [PhoneModel; 3], places: [Behind; 3]) -> Result<Self> {
        let world = world(Attach::Auto)?;
        let host = world.host()?;
        let translator = world.translator(&host, "")?;
        let passwords =
            MemoryFile::new(USERS.map(|(name, _)| format!("{name}:{PASSWORD}\n")).concat())?;
        let sip = SocketAddr::new(host.port.ipv4, 5060);
        let flags = format!(
            "--translator {} --api {} --users {}",
            Home::CONTROL,
            Home::API,
            passwords.path()
        );
        let server = world.daemon(&host.namespace, &format!("as --sip {sip} {flags}"))?;
        let users = (0..3).map(|at| User::register(&world, sip, USERS[at], models[at], places[at]));
        let users = users.collect::<Result<_>>()?;
        let site =
            Self { users, world, host, _daemons: [server, translator], _passwords: passwords };
        assert_eq!(site.status()?.registrations, 3);
        Ok(site)
    }

    fn status(&self) -> Result<Status> {
        self.world.ctl(&self.host.namespace, &format!("--api {} status", Home::API))
    }

    fn wait_for_calls(&self, at_phones: [usize; 3], at_server: usize) -> Result<()> {
        let calls = || self.users.iter().map(|user| user.phone.calls()).collect::<Vec<_>>();
        wait_until(&format!("the phones to have {at_phones:?} calls"), || Ok(calls() == at_phones))
            .with_context(|| format!("they have {:?}", calls()))?;
        wait_until(&format!("the AS to have {at_server} calls"), || {
            Ok(self.status()?.calls == at_server)
        })
    }

    /// Alice's calls end by themselves, and Bob and Carol talk until Carol hangs up.
    fn expect_transfer(&self) -> Result<()> {
        let [_, bob, carol] = &self.users[..] else { unreachable!() };
        self.wait_for_calls([0, 1, 1], 1)?;
        bob.talk_with(carol)?;
        carol.phone.hang_up()?;
        self.wait_for_calls([0; 3], 0)
    }
}

fn hold_and_blind_transfer(models: [PhoneModel; 3], places: [Behind; 3]) -> Result<()> {
    let _machine = share_machine();
    let site = Site::new(models, places)?;
    let [alice, bob, carol] = &site.users[..] else { unreachable!() };
    bob.call(alice)?;
    for (holder, held) in [(alice, bob), (bob, alice)] {
        holder.hold(held)?;
        holder.phone.resume()?;
        holder.phone.hear_after_hold(held.hertz).context("the holder hears nothing")?;
        held.phone.hear_after_hold(holder.hertz).context("the held one hears nothing")?;
    }
    alice.phone.transfer(&carol.uri)?;
    site.expect_transfer()
}

fn attended_transfer(by: PhoneModel, places: [Behind; 3]) -> Result<()> {
    let _machine = share_machine();
    // baresip 1.0 neither sends nor understands Replaces in an INVITE, so it can only be the one
    // who transfers.
    let site = Site::new([by, PhoneModel::Linphone, PhoneModel::Linphone], places)?;
    let [alice, bob, carol] = &site.users[..] else { unreachable!() };
    bob.call(alice)?;
    alice.hold(bob)?;
    alice.call(carol)?;
    site.wait_for_calls([2, 1, 1], 2)?;
    alice.phone.transfer_attended()?;
    site.expect_transfer()
}

#[test]
fn behind_nat_baresip_holds_and_transfers_linphone_blindly() -> Result<()> {
    hold_and_blind_transfer(
        [PhoneModel::Baresip, PhoneModel::Linphone, PhoneModel::Baresip],
        [Behind::Nat; 3],
    )
}

#[test]
fn behind_nat_linphone_holds_and_transfers_baresip_blindly() -> Result<()> {
    hold_and_blind_transfer(
        [PhoneModel::Linphone, PhoneModel::Baresip, PhoneModel::Linphone],
        [Behind::Nat; 3],
    )
}

#[test]
fn behind_agents_baresip_holds_and_transfers_linphone_blindly() -> Result<()> {
    hold_and_blind_transfer(
        [PhoneModel::Baresip, PhoneModel::Linphone, PhoneModel::Baresip],
        [Behind::Agent; 3],
    )
}

#[test]
fn behind_agents_linphone_holds_and_transfers_baresip_blindly() -> Result<()> {
    hold_and_blind_transfer(
        [PhoneModel::Linphone, PhoneModel::Baresip, PhoneModel::Linphone],
        [Behind::Agent; 3],
    )
}

/// Only baresip names the REFER's CSeq in its NOTIFYs, and checks it in those that it gets.
#[test]
fn baresip_holds_and_transfers_another_baresip_blindly() -> Result<()> {
    hold_and_blind_transfer([PhoneModel::Baresip; 3], [Behind::Nat, Behind::Agent, Behind::Nat])
}

#[test]
fn behind_nat_linphone_makes_an_attended_transfer() -> Result<()> {
    attended_transfer(PhoneModel::Linphone, [Behind::Nat; 3])
}

#[test]
fn behind_agents_linphone_makes_an_attended_transfer() -> Result<()> {
    attended_transfer(PhoneModel::Linphone, [Behind::Agent; 3])
}

#[test]
fn behind_nat_baresip_makes_an_attended_transfer_to_a_phone_behind_an_agent() -> Result<()> {
    attended_transfer(PhoneModel::Baresip, [Behind::Nat, Behind::Nat, Behind::Agent])
}

#[test]
fn behind_an_agent_baresip_makes_an_attended_transfer_to_a_phone_behind_nat() -> Result<()> {
    attended_transfer(PhoneModel::Baresip, [Behind::Agent, Behind::Agent, Behind::Nat])
}
