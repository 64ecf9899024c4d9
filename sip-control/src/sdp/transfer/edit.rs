//! Writes one end's description anew, with only what another device shares with it.

use crate::sdp::{
    description::Sdp,
    direction::Direction,
    formats::{Extension, about},
    line::{Line, around_port, connection, push, push_disabled},
    parameters::Parameters,
};

/// The attributes that name a payload type.
const OF_FORMAT: [&str; 4] = ["a=rtpmap:", "a=fmtp:", "a=rtcp-fb:", "a=imageattr:"];
/// Only a call in the clear is edited, so these are left from an offer of keys that nobody took.
const KEYS: [&str; 3] = ["a=crypto:", "a=fingerprint:", "a=zrtp-hash:"];
const EXTMAP: &str = "a=extmap:";

/// A format that stays.
pub(super) struct KeptFormat {
    pub payload_type: u8,
    pub written_as: u8,
    /// In place of its own.
    pub parameters: Option<Parameters>,
}

/// How a media section is written. What is `None` stays as it is.
#[derive(Default)]
pub(super) struct SectionEdit<'a> {
    pub transport: Option<&'a str>,
    pub formats: Option<Vec<KeptFormat>>,
    pub extensions: Option<Vec<Extension<'a>>>,
    pub direction: Option<Direction>,
    /// The `a=ssrc` and `a=ssrc-group` lines.
    pub sources: Option<Vec<&'a [u8]>>,
    pub drops_source_groups: bool,
    pub drops_rtcp_mux: bool,
    /// In place of `c=0.0.0.0`.
    pub connection: Option<std::net::IpAddr>,
}

impl SectionEdit<'_> {
    /// With `direction` in place of the section's own, if one is given.
    fn write(&self, text: &mut Vec<u8>, sdp: &Sdp, index: usize, direction: Option<Direction>) {
        let is_replaced = |line: &Line<'_>| direction.is_some() && line.direction().is_some();
        for line in sdp.section(index).filter(|line| !self.leaves_out(*line) && !is_replaced(line))
        {
            self.write_line(text, line, sdp.transport(index));
        }
        for kept in self.formats.iter().flatten() {
            if let Some(parameters) = &kept.parameters {
                push(text, format!("a=fmtp:{} {}", kept.written_as, parameters.text()));
            }
        }
        for extension in self.extensions.clone().unwrap_or_else(|| sdp.extensions(index)) {
            push(text, format!("{EXTMAP}{}", extension.value));
        }
        for source in self.sources.iter().flatten() {
            if !(self.drops_source_groups && source.starts_with(b"a=ssrc-group:")) {
                push(text, source);
            }
        }
        if let Some(direction) = direction {
            push(text, format!("a={}", direction.name()));
        }
    }

    fn leaves_out(&self, line: Line<'_>) -> bool {
        is_never_copied(line)
            || self.connection.is_some() && line.starts_with_any(&["c="])
            || self.sources.is_some() && line.starts_with_any(&["a=ssrc"])
            || self.drops_source_groups && line.starts_with_any(&["a=ssrc-group:"])
            || self.drops_rtcp_mux && line.starts_with_any(&["a=rtcp-mux", "a=rtcp:"])
    }

    fn write_line(&self, text: &mut Vec<u8>, line: Line<'_>, own_transport: &str) {
        let of_format =
            OF_FORMAT.into_iter().find_map(|prefix| Some((prefix, about(line, prefix)?)));
        match (&self.formats, line.after("m="), of_format) {
            (Some(formats), Some(value), _) => {
                let list: String =
                    formats.iter().map(|kept| format!(" {}", kept.written_as)).collect();
                push(
                    text,
                    format!(
                        "m={}9 {}{list}",
                        around_port(value).0,
                        self.transport.unwrap_or(own_transport)
                    ),
                );
            }
            (Some(formats), _, Some((prefix, (payload_type, rest)))) => {
                let kept = formats.iter().find(|kept| kept.payload_type == payload_type);
                if let Some(kept) =
                    kept.filter(|kept| prefix != "a=fmtp:" || kept.parameters.is_none())
                {
                    push(text, format!("{prefix}{} {rest}", kept.written_as));
                }
            }
            _ => push(text, line.bytes),
        }
        if let Some(address) = self.connection.filter(|_| line.after("m=").is_some()) {
            push(text, format!("c={}", connection(address)));
        }
    }
}

/// Header extensions are written into each media section that keeps them.
fn is_never_copied(line: Line<'_>) -> bool {
    line.bytes.is_empty() || line.starts_with_any(&KEYS) || line.starts_with_any(&[EXTMAP])
}

/// `sdp` with the media lines of `shape`. Those that have no edit are disabled.
pub(super) fn edited(sdp: &Sdp, shape: &Sdp, sections: &[Option<SectionEdit<'_>>]) -> Option<Sdp> {
    let mut text = Vec::new();
    // Not every phone lets a media line's direction overrule the session's.
    let changes_direction = sections.iter().flatten().any(|edit| edit.direction.is_some());
    let is_left_out =
        |line: &Line<'_>| is_never_copied(*line) || changes_direction && line.direction().is_some();
    sdp.session_lines()
        .filter(|line| !is_left_out(line))
        .for_each(|line| push(&mut text, line.bytes));
    for (index, kind_and_formats) in shape.kinds_and_formats().enumerate() {
        match sections.get(index).and_then(Option::as_ref) {
            Some(edit) => {
                let own = sdp
                    .media()
                    .get(index)
                    .map(|media| media.direction)
                    .filter(|_| changes_direction);
                edit.write(&mut text, sdp, index, edit.direction.or(own));
            }
            None => push_disabled(&mut text, kind_and_formats),
        }
    }
    Sdp::parse(text).ok()
}
