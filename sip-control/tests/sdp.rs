//! Splicing addresses into SDP.

use sip_control::{
    media::MediaAddress,
    message::{HeaderName, Headers},
    sdp::{MAX_MEDIA_LINES, Origin, Purpose, Sdp, SdpBody, SdpError},
};

const OFFER: &str = "v=0\r\no=alice 7 3 IN IP4 10.0.0.1\r\ns=caf\u{e9}\r\nc=IN IP4 \
                     10.0.0.1\r\nt=0 0\r\nx=unknown\r\nm=audio  4000 RTP/SAVP 0  \
                     8\r\ni=voice\r\na=rtcp:4005 IN IP4 10.0.0.1\r\na=crypto:1 AES \
                     inline:key\r\nm=video 4002 RTP/AVP 31\r\nc=IN IP4 \
                     10.0.0.2\r\na=rtcp:4002\r\na=rtcp-mux\r\nm=application 9 TCP \
                     data\r\na=setup:actpass\r\na=connection:new";

fn sdp(text: &str) -> Sdp {
    Sdp::parse(text.to_owned()).unwrap()
}

fn rewrite(text: &str, targets: [Option<&str>; 3], purpose: Purpose<'_>) -> String {
    let target = |text: &str| {
        text.parse().map(|to: std::net::SocketAddr| MediaAddress::new(to.ip(), to.port())).unwrap()
    };
    let origin = Origin::adopt(&sdp(text), [192, 0, 2, 1].into());
    String::from_utf8(sdp(text).rewrite(&targets.map(|to| to.map(target)), &origin, purpose).into())
        .unwrap()
}

const ANCHOR: [Option<&str>; 3] =
    [Some("192.0.2.1:100"), Some("192.0.2.1:200"), Some("192.0.2.1:300")];

#[test]
fn only_addresses_and_ports_change_whatever_the_line_ends() {
    let changes = [
        ("10.0.0.1", "192.0.2.1"),
        ("10.0.0.2", "192.0.2.1"),
        ("4000", "100"),
        ("4005", "101"),
        ("4002", "200"),
        ("n 9 ", "n 300 "),
    ];
    for text in [
        OFFER.to_owned(),
        format!("{OFFER}\r\n"),
        format!("{OFFER}\r\n\r\n"),
        OFFER.replace("\r\n", "\n"),
    ] {
        let expected = changes.iter().fold(text.clone(), |text, (from, to)| text.replace(from, to));
        assert_eq!(rewrite(&text, ANCHOR, Purpose::Relay), expected);
    }
}

#[test]
fn a_line_that_goes_elsewhere_gets_its_own_connection_and_a_refused_one_port_zero() {
    let text = rewrite(OFFER, [ANCHOR[0], None, Some("[2001:db8::1]:300")], Purpose::Relay);
    assert!(
        text.contains("m=video 0 RTP")
            && text.contains("TCP data\r\nc=IN IP6 2001:db8::1\r\na=setup"),
        "{text}"
    );
    assert!(!text.contains("10.0.0."), "{text}");
}

#[test]
fn our_own_answer_keeps_the_connection_and_fits_the_offers_role_and_direction() {
    let offer = sdp(&OFFER.replace("i=voice", "a=recvonly").replace("actpass", "passive"));
    let text = rewrite(OFFER, ANCHOR, Purpose::Answer { offer: &offer, agreed: &offer });
    assert!(
        text.contains("inline:key\r\na=sendonly\r\nm=video")
            && text.ends_with("a=setup:active\r\na=connection:existing"),
        "{text}"
    );
}

#[test]
fn a_change_of_address_is_told_from_a_change_of_substance() {
    assert!(sdp(OFFER).same_but_for_addresses(&sdp(&rewrite(OFFER, ANCHOR, Purpose::Offer))));
    for (from, to) in [
        ("0  8", "0"),
        ("key", "other"),
        ("i=voice", "a=sendonly"),
        ("new", "new\r\nm=text 0 RTP/AVP 1"),
    ] {
        assert!(!sdp(OFFER).same_but_for_addresses(&sdp(&OFFER.replace(from, to))), "{to}");
    }
}

#[test]
fn the_other_parts_of_a_multipart_body_stay_as_they_are() {
    let mut headers = Headers::default();
    headers.push(HeaderName::ContentType, "multipart/mixed; boundary=\"b 1\"");
    let body = |sdp: &str| {
        let part = format!(
            "--b 1\r\ncontent-type: application/SDP\r\nContent-Length: {}\r\n\r\n{sdp}\r\n--b \
             1--\r\n",
            sdp.len()
        );
        [
            b"--b 1\r\nContent-Type: application/isup\r\n\r\n\xff\x00\r\n\r\nc=IN IP4 10.0.0.1\r\n",
            part.as_bytes(),
        ]
        .concat()
    };
    let found = SdpBody::find(&headers, &body(OFFER).into()).unwrap().unwrap();
    assert_eq!(found.sdp, sdp(OFFER));
    assert_eq!(found.replaced(b"v=0"), body("v=0"));
}

#[test]
fn what_cannot_be_anchored_is_refused_by_line() {
    let error = |text: String| Sdp::parse(text).unwrap_err();
    assert!(matches!(
        error(OFFER.replace("IP4 10.0.0.2", "IP4 phone.example.org")),
        SdpError::Line(12, _)
    ));
    assert!(matches!(error(OFFER.replace("video 4002", "video 4002/2")), SdpError::Line(11, _)));
    assert_eq!(error(OFFER.replace("c=IN IP4 10.0.0.1\r\n", "")), SdpError::NoAddress(1));
    assert_eq!(
        error(OFFER.to_owned() + &"\r\nm=a 2 UDP x".repeat(MAX_MEDIA_LINES)),
        SdpError::TooManyMediaLines
    );
}
