//! The message parser: what it keeps, what it refuses, and that nothing makes it panic.

use std::net::SocketAddr;

use bytes::Bytes;
use proptest::prelude::*;
use sip_control::{
    digest::{Users, UsersError},
    flow::{Flow, Packet},
    message::{
        Envelope, HeaderName, MAX_HEADERS, MAX_MESSAGE_LEN, Message, Method, ParseError, Response,
        Status, frame_len,
    },
    sdp::{Origin, Purpose, SdpBody},
    syntax::{NameAddr, Uri},
    time::Time,
    transaction::Transactions,
};

/// Compact and folded headers, odd spacing and case, a Via list, a GRUU, and a name in Latin-1.
const AWKWARD: &[u8] = b"INVITE tel:+1555;phone-context=example.org SIP/2.0\r\n\
v: SIP / 2.0 / UDP [2001:db8::1]:5070 ;branch=z9hG4bKa, SIP/2.0/TCP\r\n\t b.example.org\
;branch=z9hG4bKb\r\n\
f  : \"Ren\xe9, \\\"R\\\" <x>\" <sip:r%65ne@example.org;user=phone> ; tag = 1\r\n\
TO:sip:bob@example.org\r\ni: a@b\r\ncseq: 0009\r\n INVITE\r\n\
m: <sip:r@example.org;gr=urn:uuid:1>;+sip.instance=\"<urn:uuid:1>\";+trim\r\n\
X-Binary: \xff\x00;,\r\nc: application/sdp\r\nl: 70\r\n\r\n\
v=0\r\no=- 1 1 IN IP4 10.0.0.1\r\nc=IN IP4 10.0.0.1\r\nm=audio 4 RTP/AVP 0\r\n";

fn check(bytes: impl Into<Bytes>) -> Result<(Message, Envelope), ParseError> {
    let message = Message::parse(bytes.into()).map_err(|rejected| rejected.error)?;
    Envelope::of(&message).map(|envelope| (message, envelope))
}

#[test]
fn an_awkward_message_is_understood_and_keeps_every_byte() {
    let (message, envelope) = check(AWKWARD).unwrap();
    assert_eq!(message.to_bytes(), AWKWARD);
    assert_eq!(
        (envelope.via.host.to_string(), envelope.via.port, envelope.via.branch()),
        ("[2001:db8::1]".into(), Some(5070), Some("z9hG4bKa"))
    );
    assert_eq!(message.headers().list(HeaderName::Via).count(), 2);
    assert_eq!(
        (envelope.from.uri.identity().to_string(), envelope.from.tag()),
        ("rene@example.org".into(), Some("1"))
    );
    assert_eq!((envelope.cseq.number, envelope.to.tag()), (9, None));
    let contact: NameAddr = message.headers().first(HeaderName::Contact).unwrap();
    assert!(contact.supports_trim() && contact.uri.params().get("gr") == Some("urn:uuid:1"));
}

#[test]
fn each_fault_is_named() {
    let good = "BYE sip:b@h SIP/2.0\r\nVia: SIP/2.0/UDP h\r\nFrom: <sip:a@h>\r\nTo: \
                <sip:b@h>\r\nCall-ID: c\r\nCSeq: 1 BYE\r\n\r\n";
    assert!(check(good).is_ok() && check(good.replace("\r\n", "\n")).is_ok());
    for (from, to, cause) in [
        ("Call-ID: c\r\n", "", "Call-ID is missing"),
        ("To:", "To: <sip:x@h>\r\nTo:", "To stands more than once"),
        ("1 BYE", "1 INVITE", "its method is not the request's"),
        ("1 BYE", "99999999999 BYE", "32-bit"),
        ("<sip:a@h>", "<sip:a@h", "not closed"),
        ("b@h SIP", "b@h:70000 SIP", "port"),
        ("b@h SIP/2.0", "b@h SIP/3.0", "version"),
        ("Call-ID: c", "Call-ID: c\rVia: x", "carriage return"),
        ("\r\n\r\n", "\r\nl: 5\r\n\r\nabc", "longer than the body"),
        ("\r\n\r\n", "\r\nl: -1\r\n\r\n", "not a number"),
        ("\r\n\r\n", "\r\n", "empty line"),
        ("To:", &("X: y\r\n".repeat(MAX_HEADERS) + "To:"), "256 headers"),
    ] {
        let error = check(good.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(cause), "{to:?} gave {error}");
    }
}

#[test]
fn a_stream_is_cut_into_messages_and_an_endless_one_is_refused() {
    let head_len = AWKWARD.len() - 70;
    assert_eq!(frame_len(&AWKWARD[..head_len - 1]), Ok(None));
    assert_eq!(frame_len(&AWKWARD[..head_len]), Ok(Some(AWKWARD.len())));
    assert_eq!(frame_len(&[AWKWARD, AWKWARD].concat()), Ok(Some(AWKWARD.len())));
    assert_eq!(frame_len(&vec![b'a'; MAX_MESSAGE_LEN + 1]), Err(ParseError::TooLarge));
    assert_eq!(frame_len(b"A sip:h SIP/2.0\r\nl: 999999999999\r\n\r\n"), Err(ParseError::TooLarge));
}

#[test]
fn a_users_text_cannot_start_a_header() {
    let bytes = Response::refusal(Status::FORBIDDEN, "x\"\r\nContact: <sip:evil>").to_bytes();
    assert_eq!(Message::parse(bytes).unwrap().headers().get(HeaderName::Contact), None);
    let uri =
        Uri::sip(Some("a b@c>"), &"h".parse().unwrap(), None, sip_control::flow::Transport::Udp);
    assert_eq!(uri.as_str().parse::<Uri>().unwrap().identity().user, "a b@c>");
}

#[test]
fn rsip_reads_what_we_write() {
    use rsip::prelude::HeadersExt;
    let local =
        NameAddr::from("sip:alice@example.org".parse::<Uri>().unwrap()).with_param("tag", "1");
    let target: Uri = "sip:bob@192.0.2.1:5070".parse().unwrap();
    let mut dialog = sip_control::dialog::Dialog::outgoing(
        "call".into(),
        local,
        target.clone().into(),
        target,
        Vec::new(),
    );
    let theirs = rsip::Request::try_from(
        &dialog.request(Method::Update).with_body("text/plain", "hi".into()).to_bytes()[..],
    )
    .unwrap();
    assert_eq!(
        (Method::from(theirs.method), theirs.uri.to_string()),
        (Method::Update, "sip:bob@192.0.2.1:5070".into())
    );
    assert_eq!((theirs.cseq_header().unwrap().seq().unwrap(), &theirs.body[..]), (1, &b"hi"[..]));
    assert_eq!(rsip::StatusCode::from(Status::REQUEST_PENDING), rsip::StatusCode::RequestPending);
}

#[test]
fn a_users_file_may_have_comments_spaces_and_colons_in_passwords() {
    assert!(!"# staff\n\n alice : a:b c \nbob@example.org:x".parse::<Users>().unwrap().is_empty());
    assert_eq!("a:1\nb\n".parse::<Users>().unwrap_err(), UsersError::Malformed(2));
    assert_eq!("sip:a@h:1".parse::<Users>().unwrap_err(), UsersError::Uri(1));
    assert_eq!("a:1\na@h:2".parse::<Users>().unwrap_err(), UsersError::Repeated(2, "a".into()));
}

fn config() -> ProptestConfig {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    ProptestConfig { cases: 20_000, rng_seed, ..Default::default() }
}

/// The bytes that mean something in SIP's grammar, and a letter of UTF-8.
const SPECIAL: &[u8] = b"\r\n \t:;,=<>\"\\@[]%0a\xc3\xa9";

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_damaged_message_never_panics_and_what_parses_is_stable(
        edits in prop::collection::vec(
            (0..AWKWARD.len(), prop::sample::select(SPECIAL), 0..3u8),
            1..5,
        ),
    ) {
        let mut bytes = AWKWARD.to_vec();
        for (at, byte, kind) in edits {
            let at = at % bytes.len();
            match kind {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => drop(bytes.remove(at)),
            }
        }
        let _ = frame_len(&bytes);
        let address = SocketAddr::from(([10, 0, 0, 1], 5060));
        let packet = Packet { flow: Flow::udp(address, address), bytes: bytes.clone().into() };
        Transactions::<()>::default().handle_packet(Time::ZERO, packet);
        if let Ok((Message::Request(request), _)) = check(bytes) {
            prop_assert_eq!(check(request.to_bytes()).unwrap().0.to_bytes(), request.to_bytes());
            if let Ok(Some(SdpBody { sdp, .. })) = SdpBody::find(&request.headers, &request.body) {
                let origin = Origin::adopt(&sdp, address.ip());
                let rewritten = sdp.rewrite(&sdp.addresses(), &origin, Purpose::Relay);
                let again = sip_control::sdp::Sdp::parse(rewritten).unwrap();
                prop_assert_eq!(again.addresses(), sdp.addresses());
            }
        }
    }
}
