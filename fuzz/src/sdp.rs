//! Two descriptions. Whatever is made of the first must be SDP again, with exactly the addresses
//! that were asked for.

use std::net::IpAddr;

use sip_control::{
    media::MediaAddress,
    message::{HeaderName, Headers},
    sdp::{Origin, Purpose, Sdp, SdpBody},
};

pub fn run(input: &[u8]) -> bool {
    let parts = crate::parts(input);
    let mut headers = Headers::default();
    headers.push(HeaderName::ContentType, "multipart/mixed;boundary=b");
    let enclosed = SdpBody::find(&headers, &parts[0].clone().into()).ok().flatten();
    let Some(sdp) = Sdp::parse(parts[0].clone()).ok().or(enclosed.clone().map(|body| body.sdp))
    else {
        return false;
    };
    let offer =
        parts.get(1).and_then(|text| Sdp::parse(text.clone()).ok()).unwrap_or_else(|| sdp.clone());
    assert!(sdp.same_but_for_addresses(&sdp));
    sdp.same_but_for_addresses(&offer);

    let anchors = [IpAddr::from([192, 0, 2, 1]), IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, 1])];
    let target = |(line, own): (usize, Option<_>)| {
        own.map(|_| MediaAddress::new(anchors[line % 2], 10_000 + 4 * line as u16))
    };
    let targets: Vec<_> = sdp.addresses().into_iter().enumerate().map(target).collect();
    let answer = Purpose::Answer { offer: &offer, agreed: &sdp };
    for purpose in
        [Purpose::Relay, Purpose::Offer, Purpose::ConditionalOffer { has_resources: true }, answer]
    {
        let text = sdp.rewrite(&targets, &Origin::adopt(&sdp, anchors[0]), purpose);
        let rewritten = Sdp::parse(text.clone()).expect("what we write is SDP");
        let plain = |address: Option<MediaAddress>| {
            address.map(|media| MediaAddress { rtcp_port: None, ..media })
        };
        assert!(rewritten.addresses().into_iter().map(plain).eq(targets.iter().copied()));
        assert!(
            matches!(purpose, Purpose::Answer { .. }) || sdp.same_but_for_addresses(&rewritten)
        );
        enclosed.iter().for_each(|body| drop(body.replaced(&text)));
    }
    true
}
