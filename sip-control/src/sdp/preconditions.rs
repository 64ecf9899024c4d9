//! The QoS preconditions of a media line (RFC 3312).

use super::{direction::Direction, line::Line};

/// What a description says of one part of the path, from its sender's point of view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Segment {
    current: Direction,
    desired: Direction,
    mandatory: Direction,
}

/// The remote segment is not kept: it is the translator's, which needs no reservation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Preconditions {
    end_to_end: Option<Segment>,
    local: Option<Segment>,
}

impl Segment {
    fn is_met(&self) -> bool {
        self.current.with(self.mandatory) == self.current
    }

    fn answer(&self, name: &str) -> impl Iterator<Item = String> + use<> {
        let strength =
            if self.mandatory == Direction::default() { "optional" } else { "mandatory" };
        let desired =
            if strength == "optional" { self.desired } else { self.mandatory }.mirrored_tag();
        let status = [
            format!("a=curr:qos {name} {}", self.current.mirrored_tag()),
            format!("a=des:qos {strength} {name} {desired}"),
        ];
        status.into_iter().chain((!self.is_met()).then(|| format!("a=conf:qos {name} {desired}")))
    }
}

impl Preconditions {
    /// A line that cannot be read sets no condition.
    pub fn read(&mut self, line: Line<'_>) {
        let fields: Vec<&str> =
            line.after("a=").unwrap_or_default().split_ascii_whitespace().take(5).collect();
        let (strength, name, tag) = match fields[..] {
            ["curr:qos", name, tag] => (None, name, tag),
            ["des:qos", strength, name, tag] => (Some(strength), name, tag),
            _ => return,
        };
        let segment = match name {
            "e2e" => self.end_to_end.get_or_insert_default(),
            "local" => self.local.get_or_insert_default(),
            _ => return,
        };
        let direction = Direction {
            sends: matches!(tag, "send" | "sendrecv"),
            receives: matches!(tag, "recv" | "sendrecv"),
        };
        match strength {
            None => segment.current = direction,
            Some("mandatory") => segment.mandatory = segment.mandatory.with(direction),
            Some(_) => segment.desired = segment.desired.with(direction),
        }
    }

    pub fn are_met(&self) -> bool {
        [self.end_to_end, self.local].iter().flatten().all(Segment::is_met)
    }

    /// The lines that answer these. They ask for a confirmation of what is missing.
    pub fn answer(&self) -> Vec<String> {
        let own =
            ["a=curr:qos local sendrecv", "a=des:qos mandatory local sendrecv"].map(String::from);
        let segmented = self
            .local
            .into_iter()
            .flat_map(|theirs| own.clone().into_iter().chain(theirs.answer("remote")));
        segmented.chain(self.end_to_end.iter().flat_map(|whole| whole.answer("e2e"))).collect()
    }

    /// The lines of a device that needs resources in its access network.
    pub fn offer(has_resources: bool) -> Vec<String> {
        let current = if has_resources { "sendrecv" } else { "none" };
        vec![
            format!("a=curr:qos local {current}"),
            format!("a=curr:qos remote {current}"),
            "a=des:qos mandatory local sendrecv".to_owned(),
            "a=des:qos optional remote sendrecv".to_owned(),
        ]
    }
}
