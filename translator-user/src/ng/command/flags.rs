//! What each flag of the protocol means to a relay that passes packets on as they are.
//!
//! A flag is looked up in one spelling: `SDES=off`, `"SDES": ["off"]` and `SDES off` are all
//! `sdes-off`. The keys whose value is data, such as a tag or an address, are read in
//! [`super::reader`].

use std::sync::LazyLock;

use sip_control::sdp::Sdp;

use super::request::{Latching, MuxStance, Request};
use crate::ng::{
    sdp::{
        attributes::Action,
        options::{RtcpAttribute, Version},
    },
    spelling::{normalize, unescape},
};

/// What trim does about a flag.
#[derive(Clone, Copy)]
pub enum Meaning {
    Honoured(fn(&mut Request)),
    /// With what stands for the name's `*`. Gives `None` for a bad value.
    HonouredWith(fn(&mut Request, &str) -> Option<()>),
    /// It asks for this, which trim cannot do.
    Refused(&'static str),
    /// The same, but only of a call with such a description. To any other call it makes no
    /// difference.
    RefusedIf(&'static str, fn(&Sdp) -> bool),
    /// It is so anyway, or only tunes something that is refused.
    NoEffect,
    /// It is of a family that we know, so it may be a later addition that changes the result.
    BadValue,
}

use Meaning::{BadValue, Honoured, HonouredWith, NoEffect, Refused, RefusedIf};

/// Names with their meaning. A final `*` stands for any text, and the first name that fits counts.
const FLAGS: &[(&str, Meaning)] = &[
    // Commands and dialogs.
    ("fatal", Honoured(|request| request.is_fatal = true)),
    ("to-tag", Honoured(|request| request.deletes_by_to_tag = true)),
    ("reset", Honoured(|request| request.resets = true)),
    ("loop-protect", Honoured(|request| request.sdp_options.protects_from_loops = true)),
    (
        "supports-* sip-message-type-* sip-code-* sip-response-code-* provisional new-branch \
         directional",
        NoEffect,
    ),
    (
        "all all-* from-tags-* to-label-* set-label-* to-call-id-* alias-key-none alias-key-off \
         alias-key-no",
        NoEffect,
    ),
    ("debug debugging no-redis-update xmlrpc-callback-* unidirectional no-jitter-buffer", NoEffect),
    ("alias-key-*", Refused("finding a party by its description")),
    ("template-*", Refused("a template of flags")),
    // Addresses and latching.
    ("internal", Honoured(|request| request.add_network("internal"))),
    ("external", Honoured(|request| request.add_network("external"))),
    ("address-family-ip4", Honoured(|request| request.wants_ipv4 = Some(true))),
    ("address-family-ip6", Honoured(|request| request.wants_ipv4 = Some(false))),
    ("sip-source-address", Honoured(|request| request.trusts_sip_source = Some(true))),
    ("trust-address", Honoured(|request| _ = request.trusts_sip_source.get_or_insert(false))),
    (
        "asymmetric endpoint-learning-off",
        Honoured(|request| request.latching = Some(Latching::Never)),
    ),
    ("media-handover", Honoured(|request| request.latching = Some(Latching::Always))),
    (
        "symmetric strict-source",
        Honoured(|request| _ = request.latching.get_or_insert(Latching::Once)),
    ),
    ("endpoint-learning-immediate endpoint-learning-delayed endpoint-learning-heuristic", NoEffect),
    ("port-latching no-port-latching", NoEffect),
    ("nat-wait pierce-nat", Refused("this way of opening a NAT")),
    ("peer-* inbound-peer-* outbound-peer-*", Refused("choosing a network by a peer's address")),
    // RTCP.
    ("rtcp-mux-offer", Honoured(|request| request.mux().recipient = MuxStance::Accept)),
    ("rtcp-mux-require", Honoured(require_mux)),
    ("rtcp-mux-demux", Honoured(demux)),
    ("rtcp-mux-accept", Honoured(|request| request.mux().sender = MuxStance::Accept)),
    ("rtcp-mux-reject", Honoured(|request| request.mux().sender = MuxStance::Reject)),
    (
        "no-rtcp-attribute",
        Honoured(|request| request.sdp_options.rtcp_attribute = Some(RtcpAttribute::None)),
    ),
    (
        "full-rtcp-attribute",
        Honoured(|request| request.sdp_options.rtcp_attribute = Some(RtcpAttribute::Full)),
    ),
    ("generate-rtcp-off rtcp-mirror mirror-rtcp", NoEffect),
    ("generate-rtcp generate-rtcp-on", Refused("generating RTCP")),
    // The description.
    ("replace-origin", Honoured(|request| request.sdp_options.replaces_origin = true)),
    ("replace-origin-full", Honoured(replace_whole_origin)),
    ("replace-username", Honoured(|request| request.sdp_options.keeps_username = true)),
    ("replace-session-name", Honoured(|request| request.sdp_options.keeps_session_name = true)),
    (
        "replace-session-connection",
        Honoured(|request| request.sdp_options.replaces_session_connection = true),
    ),
    ("replace-zero-address", Honoured(|request| request.sdp_options.replaces_zero_address = true)),
    (
        "replace-sdp-version",
        Honoured(|request| _ = request.sdp_options.version.get_or_insert(Version::OnChange)),
    ),
    (
        "replace-force-increment-sdp-ver",
        Honoured(|request| request.sdp_options.version = Some(Version::Always)),
    ),
    ("sdp-attr-add-*", HonouredWith(|request, value| request.edits.push_flag(Action::Add, value))),
    (
        "sdp-attr-remove-*",
        HonouredWith(|request, value| request.edits.push_flag(Action::Remove, value)),
    ),
    (
        "sdp-attr-substitute-*",
        HonouredWith(|request, value| request.edits.push_flag(Action::Substitute, value)),
    ),
    ("generate-mid", Honoured(|request| request.sdp_options.generates_mid = true)),
    (
        "strip-extmap",
        Honoured(|request| request.sdp_options.stripped_extensions.push("all".to_owned())),
    ),
    (
        "extmap-strip-*",
        HonouredWith(|request, uri| add(&mut request.sdp_options.stripped_extensions, uri)),
    ),
    ("bundle-reject", Honoured(|request| request.sdp_options.rejects_bundle = true)),
    ("original-sendrecv inactive", NoEffect),
    ("extmap-mask-*", Refused("changing RTP header extensions")),
    ("bundle-accept bundle-offer bundle-require bundle-strict", Refused("bundling")),
    ("sdp-media-remove-*", Refused("removing a media line")),
    // Codecs.
    (
        "codec-strip-*",
        HonouredWith(|request, codec| add(&mut request.sdp_options.codecs.strip, codec)),
    ),
    (
        "codec-except-*",
        HonouredWith(|request, codec| add(&mut request.sdp_options.codecs.except, codec)),
    ),
    (
        "codec-offer-*",
        HonouredWith(|request, codec| add(&mut request.sdp_options.codecs.offer, codec)),
    ),
    ("single-codec", Honoured(|request| request.sdp_options.answers_single_codec = true)),
    (
        "allow-asymmetric-codec* asymmetric-codecs symmetric-codecs reorder-codecs \
         allow-transcoding",
        NoEffect,
    ),
    (
        "codec-transcode-* codec-mask-* codec-accept-* codec-consume-* codec-set-* transcode-*",
        Refused("transcoding"),
    ),
    (
        "always-transcode force-transcoding ptime-* reverse-ptime-* repacketize*",
        Refused("transcoding"),
    ),
    ("t.38-decode t.38-force t38-decode t38-force", Refused("transcoding")),
    (
        "t.38-stop t.38-no-* t.38-fec t.38-version-* t38-stop t38-no-* t38-fec t38-version-*",
        NoEffect,
    ),
    (
        "codec-ignore-* reuse-codecs no-codec-renegotiation static-codec*",
        Refused("negotiating codecs for a party"),
    ),
    ("allow-no-codec-media* allow-empty-codec-media*", Refused("removing a media line")),
    // Profiles and encryption. The single words add up to a profile, as they do in Kamailio.
    ("transport-protocol-accept", NoEffect),
    ("transport-protocol-*", HonouredWith(|request, profile| request.set_profile(profile))),
    ("rtp/*", HonouredWith(|request, rest| request.set_profile(&format!("RTP/{rest}")))),
    (
        "udp/tls/rtp/*",
        HonouredWith(|request, rest| request.set_profile(&format!("UDP/TLS/RTP/{rest}"))),
    ),
    ("rtp", Honoured(|request| request.profile_words().is_secure = false)),
    ("srtp", Honoured(|request| request.profile_words().is_secure = true)),
    ("avp", Honoured(|request| request.profile_words().has_feedback = false)),
    ("avpf", Honoured(|request| request.profile_words().has_feedback = true)),
    ("dtls", Honoured(|request| request.profile_words().has_dtls = true)),
    (
        "sdes-off sdes-no sdes-disable sdes-disabled",
        Honoured(|request| request.sdp_options.keys.strips_sdes = true),
    ),
    (
        "dtls-off dtls-no dtls-disable dtls-disabled",
        Honoured(|request| request.sdp_options.keys.strips_dtls = true),
    ),
    ("sdes-no-*", HonouredWith(|request, suite| add(&mut request.sdp_options.keys.without, suite))),
    ("sdes-only-*", HonouredWith(|request, suite| add(&mut request.sdp_options.keys.only, suite))),
    ("sdes-order:*", HonouredWith(order_suites)),
    ("sdes-nonew sdes-pad pad-crypto sdes-static sdes-prefer sdes-priority no-tls-id", NoEffect),
    (
        "dtls-passive dtls-active dtls-reverse-* dtls-fingerprint-* passthrough* passthru-* \
         no-passthrough",
        NoEffect,
    ),
    ("sdes-unencrypted-* sdes-unauthenticated-*", RefusedIf("SRTP conversion", is_encrypted)),
    ("sdes-lifetime sdes-offerer-pref:* recrypt", RefusedIf("SRTP conversion", is_encrypted)),
    ("sdes-encrypted-* sdes-authenticated-*", RefusedIf("SRTP conversion", waives_protection)),
    (
        "osrtp-accept osrtp-accept-rfc osrtp-accept-legacy",
        RefusedIf("SRTP conversion", is_opportunistic),
    ),
    ("osrtp-offer osrtp-offer-rfc osrtp-offer-legacy", Refused("SRTP conversion")),
    ("webrtc", Refused("bridging to WebRTC")),
    // ICE lines are always removed.
    (
        "ice-remove ice-default ice-reject reject-ice trickle-ice ice-lite-off ice-lite-no \
         ice-lite-none",
        NoEffect,
    ),
    ("ice-lite-*", RefusedIf("ICE", |sdp| contains(sdp, "a=ice-ufrag:"))),
    ("ice-force ice-force-relay ice-optional fragment", Refused("ICE")),
    // What needs the packets' contents.
    ("record-call-off record-call-no record-call-false", NoEffect),
    ("record-call record-call-on record-call-yes record-call-true", Refused("recording")),
    ("recording-announcement siprec", Refused("recording")),
    ("recording-* output-* discard-recording exclude-recording skip-recording-* vsc-*", NoEffect),
    ("dtmf-security-off dtmf-delay-0 delay-buffer-0 drop-traffic-stop", NoEffect),
    (
        "inject-dtmf block-dtmf detect-dtmf dtmf-security-* dtmf-delay-* dtmf-log-dest*",
        Refused("handling DTMF"),
    ),
    (
        "trigger-* end-trigger-* digit-* code-* frequency-* frequencies-* volume-* duration-* \
         pause-*",
        NoEffect,
    ),
    (
        "drop-traffic-start block-short* delay-buffer-* media-echo-*",
        Refused("dropping, delaying or echoing media"),
    ),
    (
        "audio-player-default audio-player-off audio-player-no audio-player-disable* \
         no-audio-player",
        NoEffect,
    ),
    ("player-default player-off player-no player-disable* no-player", NoEffect),
    ("audio-player audio-player-* player player-* moh-*", Refused("playing media")),
    (
        "early-media block-egress egress file-* db-id-* repeat-* start-pos-* mix mixed \
         bidirectional",
        NoEffect,
    ),
    // Whatever else there is in the families above.
    (
        "address-family-* endpoint-learning-* rtcp-mux-* generate-rtcp-* replace-* sdp-attr-* \
         extmap-*",
        BadValue,
    ),
    (
        "bundle-* codec-* t.38-* t38-* sdes-* dtls-* osrtp-* ice-* record-call-* drop-traffic-*",
        BadValue,
    ),
];

/// The same, with one name in each entry.
static NAMES: LazyLock<Vec<(&str, Meaning)>> = LazyLock::new(|| {
    FLAGS
        .iter()
        .flat_map(|(names, meaning)| names.split(' ').map(|name| (name, *meaning)))
        .collect()
});

/// A flag's meaning, and the text that stands for the `*` of its name. `None` for a flag that
/// rtpengine lacks too.
pub fn look_up(flag: &str) -> Option<(Meaning, &str)> {
    let written = normalize(flag);
    let value_for = |name: &str| match name.strip_suffix('*') {
        Some(start) => written.starts_with(start).then(|| &flag[start.len()..]),
        None => (written == name).then_some(""),
    };
    NAMES.iter().find_map(|(name, meaning)| Some((*meaning, value_for(name)?)))
}

fn add(list: &mut Vec<String>, value: &str) -> Option<()> {
    (!value.is_empty()).then(|| list.push(unescape(value)))
}

fn order_suites(request: &mut Request, suites: &str) -> Option<()> {
    suites
        .split_terminator(';')
        .try_for_each(|suite| add(&mut request.sdp_options.keys.order, suite))
}

fn require_mux(request: &mut Request) {
    request.mux().recipient = MuxStance::Accept;
    request.sdp_options.rtcp_attribute.get_or_insert(RtcpAttribute::None);
}

fn demux(request: &mut Request) {
    let mux = request.mux();
    mux.sender = MuxStance::Accept;
    if mux.recipient == MuxStance::Follow {
        mux.recipient = MuxStance::Reject;
    }
}

fn replace_whole_origin(request: &mut Request) {
    request.sdp_options.replaces_origin = true;
    request.sdp_options.keeps_username = true;
    request.sdp_options.keeps_session_id = true;
    request.sdp_options.version.get_or_insert(Version::OnChange);
}

fn contains(sdp: &Sdp, text: &str) -> bool {
    sdp.bytes().windows(text.len()).any(|window| window == text.as_bytes())
}

fn is_encrypted(sdp: &Sdp) -> bool {
    sdp.media().iter().any(|media| media.is_encrypted)
}

fn waives_protection(sdp: &Sdp) -> bool {
    contains(sdp, " UNENCRYPTED_SRT") || contains(sdp, " UNAUTHENTICATED_SRTP")
}

/// Whether it leaves the choice between RTP and SRTP to the answer.
fn is_opportunistic(sdp: &Sdp) -> bool {
    is_encrypted(sdp) && sdp.kinds_and_formats().any(|(_, formats)| formats.starts_with("RTP/AVP"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_hidden_by_an_earlier_one() {
        let names: Vec<&str> = NAMES.iter().map(|(name, _)| *name).collect();
        for (at, name) in names.iter().enumerate() {
            assert_eq!(normalize(name), *name);
            let hides = |earlier: &&&str| {
                *earlier == name
                    || earlier.strip_suffix('*').is_some_and(|start| name.starts_with(start))
            };
            assert_eq!(names[..at].iter().find(hides), None, "{name}");
        }
    }

    #[test]
    fn the_manual_names_every_row_of_the_table() {
        let manual = normalize(include_str!("../../../../docs/rtpengine.md")).replace('=', "-");
        for (names, _) in FLAGS {
            let is_named =
                |name: &str| manual.contains(&format!("`{}", name.trim_end_matches(['*', '-'])));
            assert!(names.split(' ').any(is_named), "{names}");
        }
    }
}
