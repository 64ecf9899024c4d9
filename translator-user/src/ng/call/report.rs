//! The reply to `query` and `delete`.

use std::{net::IpAddr, time::SystemTime};

use super::{dialog::Dialog, state::Call};
use crate::{
    control::{BindingInfo, LegInfo},
    ng::bencode::{Entries, Value},
};

const COMPONENTS: [&str; 2] = ["RTP", "RTCP"];

#[derive(Clone, Copy, Default)]
struct Counts {
    packets: u64,
    bytes: u64,
    errors: u64,
}

impl Counts {
    /// What a leg's peer sent. The protocol counts payloads, and the translator whole packets.
    fn of(leg: &LegInfo, component: usize) -> Self {
        let headers =
            if leg.spec.remote.is_some_and(|remote| remote.address.is_ipv6()) { 48 } else { 28 };
        let packets = leg.packets[component];
        let errors = if component == 0 { leg.refused } else { 0 };
        Self { packets, bytes: leg.bytes[component].saturating_sub(packets * headers), errors }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            bytes: self.bytes + other.bytes,
            errors: self.errors + other.errors,
        }
    }

    fn into_value(self) -> Value {
        Value::dictionary([
            ("packets", self.packets.into()),
            ("bytes", self.bytes.into()),
            ("errors", self.errors.into()),
        ])
    }
}

fn seconds(time: SystemTime) -> Value {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().into()
}

fn endpoint(address: IpAddr, port: u16) -> Value {
    let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
    Value::dictionary([
        ("family", family.into()),
        ("address", address.to_string().as_str().into()),
        ("port", u64::from(port).into()),
    ])
}

fn streams(info: &BindingInfo, side: usize) -> Value {
    let leg = [&info.a, &info.b][side];
    let stream = |(component, name): (usize, &str)| {
        let own = [
            ("local port", (u64::from(info.anchor.ports[side]) + component as u64).into()),
            ("flags", Value::List(vec![name.into()])),
            ("stats", Counts::of(leg, component).into_value()),
        ];
        let advertised = leg.spec.remote.map(|remote| {
            ("advertised endpoint", endpoint(remote.address, remote.ports()[component]))
        });
        let actual =
            leg.address.map(|address| ("endpoint", endpoint(address, leg.sends_to[component])));
        Value::dictionary(own.into_iter().chain(advertised).chain(actual))
    };
    Value::List(COMPONENTS.into_iter().enumerate().map(stream).collect())
}

fn party<'a>(
    dialog: &'a Dialog,
    side: usize,
    bindings: &[BindingInfo],
) -> Option<(&'a str, Value)> {
    let party = dialog.party(side);
    let tag = party.tag()?;
    let media = |(line, (kind, formats)): (usize, (&str, &str))| {
        let anchor = dialog.anchor(line)?;
        let info = bindings.iter().find(|info| info.anchor.id == anchor.id)?;
        Some(Value::dictionary([
            ("index", (line as u64 + 1).into()),
            ("type", kind.into()),
            ("protocol", formats.split(' ').next()?.into()),
            ("streams", streams(info, side)),
        ]))
    };
    let lines = party.sdp().into_iter().flat_map(|sdp| sdp.kinds_and_formats());
    let medias = Value::List(lines.enumerate().filter_map(media).collect());
    let mut entries = vec![("tag", tag.into()), ("medias", medias)];
    entries.extend(dialog.party(1 - side).tag().map(|tag| ("in dialogue with", tag.into())));
    entries.extend(party.label().map(|label| ("label", label.into())));
    Some((tag, Value::dictionary(entries)))
}

pub fn describe(call: &Call, bindings: &[BindingInfo]) -> Entries {
    let total = |(component, name)| {
        let counts = bindings
            .iter()
            .flat_map(|info| [&info.a, &info.b])
            .map(|leg| Counts::of(leg, component));
        (name, counts.fold(Counts::default(), Counts::plus).into_value())
    };
    // The caller of a fork is in every branch, and stands here with the last.
    let parties = call
        .dialogs()
        .iter()
        .flat_map(|dialog| [0, 1].map(|side| party(dialog, side, bindings)))
        .flatten();
    vec![
        ("created", seconds(call.created())),
        ("last signal", seconds(call.last_signal())),
        ("tags", Value::dictionary(parties.collect::<std::collections::BTreeMap<_, _>>())),
        ("totals", Value::dictionary(COMPONENTS.into_iter().enumerate().map(total))),
    ]
}
