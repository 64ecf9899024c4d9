use rand::SeedableRng;
use sip_control::message::{Method, Status};

use super::*;
use crate::testing::{Exchange, answer, at, b2bua, cell, config, wlan};

struct Device {
    manager: Manager,
    b2bua: B2bua,
}

impl Device {
    /// Registered over Wi-Fi, with a cellular link beside it.
    fn new() -> Self {
        let manager = Manager::new(&config(), StdRng::seed_from_u64(0));
        let mut device = Self { manager, b2bua: b2bua() };
        device.manager.set_links(at(0), &mut device.b2bua, vec![wlan(), cell()]);
        assert_eq!(device.answer(Status::OK).source, wlan().sip);
        device
    }

    fn answer(&mut self, status: Status) -> Exchange {
        self.manager.advance(at(0), &mut self.b2bua);
        let sent = answer(&mut self.b2bua, Response::new(status));
        self.manager.handle_response(at(0), &mut self.b2bua, sent.id, &sent.response);
        self.manager.advance(at(0), &mut self.b2bua);
        sent
    }

    fn result(&mut self) -> Result<Outcome, CommandError> {
        match self.manager.poll_output() {
            Some(Output::Done(_, result)) => result,
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn a_soft_handover_registers_over_the_new_link() {
    let mut device = Device::new();
    device.manager.hand_over(Ticket(1), "cell0".to_owned()).unwrap();
    assert_eq!(device.answer(Status::OK).source, cell().sip);
    assert!(matches!(device.result(), Ok(Outcome::HandedOver(to)) if to.interface == "cell0"));
    assert_eq!(device.manager.stable_link(), Some(&cell()));
    assert_eq!(device.manager.handover_count(), 1);
}

#[test]
fn a_refused_handover_registers_over_the_old_link_again_and_does_not_count() {
    let mut device = Device::new();
    device.manager.hand_over(Ticket(1), "cell0".to_owned()).unwrap();
    device.answer(Status::FORBIDDEN);
    assert!(matches!(device.result(), Err(CommandError::Refused { .. })));
    assert_eq!(device.answer(Status::OK).source, wlan().sip);
    assert_eq!(device.manager.stable_link(), Some(&wlan()));
    assert_eq!(device.manager.handover_count(), 0);
}

#[test]
fn the_radio_is_not_switched_when_the_home_network_does_not_buffer() {
    let mut device = Device::new();
    let target = Some("cell0".to_owned());
    device.manager.announce(at(0), &mut device.b2bua, Ticket(1), target).unwrap();
    assert_eq!(device.answer(Status::NOT_FOUND).request.method, Method::Message);
    assert!(matches!(device.result(), Err(CommandError::NotBuffered(_))));
    assert_eq!(device.answer(Status::OK).source, wlan().sip);
    assert!(device.manager.poll_output().is_none());
}
