//! The procedures in whose middle calls were stored, and how each must end.

use std::time::Duration;

use sip_control::{
    b2bua::{Order, Side},
    media::MediaAddress,
    message::{HeaderName, Method},
};
use ue_agent::{Command, Which};

use super::{
    node::control_address,
    phone::Ringing,
    world::{
        ALICE_URI, BOB, BOB_URI, CAROL, CAROL_URI, DESK, Event, INTERFACES, Network, PC, TV, World,
    },
};

#[derive(Clone, Copy)]
pub enum Outcome {
    /// These two phones hear each other, through so many home translators.
    Talking([usize; 2], usize),
    Ended,
}

pub struct Procedure {
    pub name: &'static str,
    pub network: Network,
    pub prepare: fn(&mut World),
    pub start: fn(&mut World),
    pub outcome: Outcome,
}

pub const ANCHORED: Outcome = Outcome::Talking([PC, CAROL], 1);
const OPTIMIZED: Outcome = Outcome::Talking([PC, BOB], 0);
const AT_TV: Outcome = Outcome::Talking([TV, CAROL], 1);
const TO_TV: (HeaderName, &str) = (HeaderName::ReferTo, "<sip:alice@10.100.0.1:5060;gr=tv>");

pub fn nothing(_: &mut World) {}

pub fn dial_carol(world: &mut World) {
    world.phone(PC).dial(CAROL_URI, &[], true);
}

pub fn call_carol(world: &mut World) {
    dial_carol(world);
    world.run_for(5);
}

fn call_carol_with_timer(world: &mut World) {
    world.phone(PC).dial(CAROL_URI, &[(HeaderName::SessionExpires, "90;refresher=uac")], true);
    world.run_for(20);
}

pub fn call_bob(world: &mut World) {
    world.phone(PC).dial(BOB_URI, &[], true);
    world.run_for(20);
}

pub fn switch_tv_on(world: &mut World) {
    world.after(Duration::ZERO, Event::LinkUp { device: TV, link: 0 });
    world.run_for(2);
}

fn call_carol_beside_tv(world: &mut World) {
    call_carol(world);
    switch_tv_on(world);
}

pub fn hand_over(world: &mut World) {
    world.command(PC, Command::Handover(INTERFACES[1].to_owned()));
}

fn announce(world: &mut World) {
    world.command(PC, Command::Announce(Some(INTERFACES[1].to_owned())));
}

fn push(world: &mut World) {
    world.command(PC, Command::Push { call: Which::Latest, to: "tv".to_owned() });
}

fn pull(world: &mut World) {
    world.command(TV, Command::Pull(None));
}

fn order(world: &mut World, order: Order) {
    let now = world.around.now;
    let key = world.home().keys().next().unwrap();
    world.home().order(now, key, order).unwrap();
}

fn pause(world: &mut World) {
    let now = world.around.now;
    let key = world.home().keys().next().unwrap();
    let party = world.home().party(key, Side::A).unwrap();
    let subscriber = party.owner.unwrap().subscriber;
    let address = party.address.unwrap();
    world.home().pause(now, serde_json::from_str("0").unwrap(), &subscriber, address);
    world.after(Duration::from_secs(1), Event::Resume);
}

fn redirect_and_hang_up(world: &mut World) {
    let binding = world.home().bindings().next().unwrap().1;
    order(
        world,
        Order::Move { binding, leg: Side::B, to: MediaAddress::new([10, 2, 9, 9].into(), 6000) },
    );
    world.phone(CAROL).hang_up();
}

pub const fn procedure(
    name: &'static str,
    prepare: fn(&mut World),
    start: fn(&mut World),
    outcome: Outcome,
) -> Procedure {
    Procedure { name, network: Network::Direct, prepare, start, outcome }
}

pub const PROCEDURES: &[Procedure] = &[
    procedure("outgoing call", nothing, dial_carol, ANCHORED),
    Procedure {
        network: Network::Nat,
        ..procedure(
            "incoming call behind NAT",
            nothing,
            |w| w.phone(CAROL).dial(ALICE_URI, &[], true),
            ANCHORED,
        )
    },
    procedure("late offer", nothing, |w| w.phone(PC).dial(CAROL_URI, &[], false), ANCHORED),
    procedure("forked call", |w| w.phone(CAROL).ringing = Ringing::Forked, dial_carol, ANCHORED),
    procedure(
        "preconditions",
        |w| w.phone(CAROL).ringing = Ringing::Reliable,
        |w| w.phone(PC).dial(CAROL_URI, &[(HeaderName::Supported, "100rel, precondition")], true),
        ANCHORED,
    ),
    procedure(
        "cancelled call",
        |w| {
            w.phone(CAROL).ringing = Ringing::Unattended;
            dial_carol(w);
            w.run_for(1);
        },
        |w| w.phone(PC).cancel(),
        Outcome::Ended,
    ),
    procedure(
        "hold by re-INVITE",
        call_carol,
        |w| w.phone(PC).offer(Method::Invite, "a=sendonly"),
        ANCHORED,
    ),
    procedure(
        "UPDATE",
        call_carol,
        |w| w.phone(CAROL).offer(Method::Update, "a=ptime:30"),
        ANCHORED,
    ),
    procedure(
        "REFER to the far end",
        call_carol,
        |w| {
            w.phone(PC).request(
                Method::refer(),
                &[(HeaderName::ReferTo, "<sip:dave@10.2.7.7>")],
                false,
            )
        },
        ANCHORED,
    ),
    procedure("soft handover", call_carol, hand_over, ANCHORED),
    Procedure {
        network: Network::Nat,
        ..procedure("handover behind NAT", call_carol, hand_over, ANCHORED)
    },
    Procedure {
        network: Network::Core,
        ..procedure("handover by Replaces", call_carol, hand_over, ANCHORED)
    },
    Procedure {
        network: Network::Reserving,
        ..procedure("handover with preconditions", call_carol, hand_over, ANCHORED)
    },
    procedure("session timer after a handover", call_carol_with_timer, hand_over, ANCHORED),
    procedure("buffering", call_carol, announce, ANCHORED),
    procedure("route optimization", nothing, |w| w.phone(PC).dial(BOB_URI, &[], true), OPTIMIZED),
    procedure("handover on an optimized path", call_bob, hand_over, OPTIMIZED),
    procedure(
        "crossing handovers",
        call_bob,
        |w| {
            hand_over(w);
            w.command(BOB, Command::Handover(INTERFACES[1].to_owned()));
        },
        OPTIMIZED,
    ),
    procedure("buffering of an optimized call", call_bob, announce, OPTIMIZED),
    procedure("pause by the network", call_bob, pause, OPTIMIZED),
    procedure(
        "return to the anchor",
        call_bob,
        |w| {
            let now = w.around.now;
            let binding = w.agent(PC).b2bua().bindings().next().unwrap().1;
            w.agent(PC).report_silent_path(now, binding);
        },
        Outcome::Talking([PC, BOB], 1),
    ),
    procedure("push", call_carol_beside_tv, push, AT_TV),
    procedure(
        "push by a phone's REFER",
        call_carol_beside_tv,
        |w| {
            w.phone(PC).request(Method::refer(), &[TO_TV], false);
            let is_accepted = |_| {
                w.run_for(1);
                w.phone(PC).open_transactions().count() == 0
            };
            assert!((0..32).any(is_accepted), "the REFER has no response");
            if w.phone(PC).has_call() {
                w.phone(PC).hang_up();
            }
        },
        AT_TV,
    ),
    procedure("pull", call_carol_beside_tv, pull, AT_TV),
    procedure(
        "pull by a plain phone",
        call_carol,
        |w| w.phone(DESK).dial("sip:trim@10.100.0.1:5060", &[], true),
        Outcome::Talking([DESK, CAROL], 1),
    ),
    procedure(
        "pull of an optimized call",
        |w| {
            call_bob(w);
            switch_tv_on(w);
        },
        pull,
        Outcome::Talking([TV, BOB], 1),
    ),
    procedure(
        "session timer after a push",
        |w| {
            call_carol_with_timer(w);
            switch_tv_on(w);
        },
        push,
        AT_TV,
    ),
    procedure("operator's hold", call_carol, |w| order(w, Order::Hold(None)), ANCHORED),
    procedure(
        "operator's anchoring",
        call_bob,
        |w| order(w, Order::Anchor),
        Outcome::Talking([PC, BOB], 1),
    ),
    procedure("operator's move", call_carol, redirect_and_hang_up, Outcome::Ended),
    procedure(
        "change of translator",
        call_carol,
        |w| {
            let now = w.around.now;
            w.home().leave_translator(now, control_address(), true, 1);
        },
        ANCHORED,
    ),
    procedure("hang-up", call_carol, |w| w.phone(PC).hang_up(), Outcome::Ended),
    procedure("operator's hang-up", call_bob, |w| order(w, Order::End), Outcome::Ended),
];
