//! An AS that is offered more calls than it can take.

use std::time::Duration;

use anyhow::Result;
use testbed::{flood::Flood, wait_until};
use translator_user::Attach;

use crate::{Basic, LOAD, own_machine};

#[test]
fn an_overloaded_as_turns_new_calls_away_and_hands_a_running_one_over() -> Result<()> {
    let _machine = own_machine();
    let setup = Basic::new(Attach::Auto)?;
    let call = setup.call_out(LOAD)?;
    let mut flood = Flood::new(&setup.far_host, setup.home.sip)?;
    let mut rate = 4000;
    // The rate that is too much depends on the machine.
    wait_until("the AS to be overloaded", || {
        rate = (rate * 5 / 4).min(100_000);
        flood.run(rate, Duration::from_millis(500)).map(|()| flood.turned_away > 0)
    })?;
    std::thread::scope(|scope| {
        let handover = scope.spawn(|| setup.alice.hand_over(&setup.alice.cellular));
        while !handover.is_finished() {
            flood.run(rate, Duration::from_millis(50))?;
        }
        handover.join().unwrap()
    })?;
    flood.finish()?;
    assert!(flood.served > 0);
    let outcome = call.finish()?;
    assert!(outcome.is_complete(), "{outcome}");

    let mut afterwards = Flood::new(&setup.far_host, setup.home.sip)?;
    wait_until("new calls to be taken again", || {
        afterwards.run(100, Duration::from_millis(50)).map(|()| afterwards.served > 0)
    })
}
