use super::*;
use crate::transaction::testing::{at_ms, invite, sent};

fn inviting() -> (Clients<()>, Outbox, ClientId) {
    let mut clients = Clients::new();
    let mut outbox = Outbox::new();
    let id = ClientId::random(&mut rand::rng());
    let Inbound { message, flow, .. } = invite();
    clients.request(&mut outbox, at_ms(0), id, (), message, flow);
    (clients, outbox, id)
}

#[test]
fn an_unanswered_invite_is_sent_seven_times_and_fails_after_32_s() {
    let (mut clients, mut outbox, _) = inviting();
    let mut last = None;
    while let Some(now) = clients.poll_timeout() {
        last = Some((now, clients.handle_timer(&mut outbox, now)));
    }
    assert_eq!(sent(&mut outbox), ["INVITE"; 7]);
    let Some((now, Some(Event::Failed(_, (), status)))) = last else { panic!("no failure") };
    assert_eq!((now, status), (at_ms(32_000), Status::REQUEST_TIMEOUT));
    assert!(clients.is_empty());
}

#[test]
fn a_cancel_waits_for_a_provisional_response() {
    let (mut clients, mut outbox, id) = inviting();
    clients.cancel(&mut outbox, at_ms(1), id);
    assert_eq!(sent(&mut outbox), ["INVITE"]);
    let Inbound { mut envelope, flow, .. } = invite();
    envelope.via = id.via(0, &flow).parse().unwrap();
    let ringing = Inbound { message: Response::new(Status::RINGING), envelope, flow };
    clients.handle_response(&mut outbox, at_ms(2), ringing);
    assert_eq!(sent(&mut outbox), ["CANCEL"]);
}
