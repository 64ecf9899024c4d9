//! The `a=fmtp` parameters that decide whether two ends can use a codec together, and on what
//! terms.

use crate::syntax::number;

/// How two ends settle one parameter.
#[derive(Clone, Copy)]
enum Rule {
    /// Both must have the same. This is meant where none is given.
    Same(&'static str),
    /// A list that either end may impose. Two that differ cannot be reconciled.
    Restriction,
    /// The lower number holds. This is meant where none is given.
    Limit(&'static str),
    /// If either end has `value`, that holds for both.
    Prevailing { value: &'static str, default: &'static str },
    /// H.264's profile must be the same, and the lower level holds (RFC 6184, 8.2.2).
    ProfileAndLevel,
}

use Rule::{Limit, Prevailing, ProfileAndLevel, Restriction, Same};

/// The rules for a codec, by its name in lower case. Whatever else it has is only a preference.
fn rules(codec: &str) -> &'static [(&'static str, Rule)] {
    match codec {
        // RFC 4867, 8.3.1.
        "amr" | "amr-wb" => &[
            ("octet-align", Same("0")),
            ("crc", Same("0")),
            ("robust-sorting", Same("0")),
            ("interleaving", Same("")),
            ("mode-set", Restriction),
        ],
        // 3GPP TS 26.445, A.3.
        "evs" => &[
            ("hf-only", Same("0")),
            ("evs-mode-switch", Same("0")),
            ("br", Restriction),
            ("bw", Restriction),
            ("mode-set", Restriction),
        ],
        "g729" | "g729d" | "g729e" => &[("annexb", Prevailing { value: "no", default: "yes" })],
        "g723" => &[("annexa", Prevailing { value: "no", default: "yes" })],
        "ilbc" => &[("mode", Prevailing { value: "30", default: "30" })],
        "g7221" => &[("bitrate", Same(""))],
        "mpeg4-generic" => &[
            ("mode", Same("")),
            ("config", Same("")),
            ("sizelength", Same("0")),
            ("indexlength", Same("0")),
            ("indexdeltalength", Same("0")),
        ],
        "mp4a-latm" => &[("cpresent", Same("1")), ("object", Same("")), ("config", Same(""))],
        "h264" => &[("packetization-mode", Same("0")), ("profile-level-id", ProfileAndLevel)],
        "h265" => &[
            ("profile-space", Same("0")),
            ("profile-id", Same("1")),
            ("tier-flag", Same("0")),
            ("tx-mode", Same("srst")),
            ("level-id", Limit("93")),
        ],
        "vp9" => &[("profile-id", Same("0"))],
        "av1" => &[("profile", Same("0")), ("level-idx", Limit("5"))],
        _ => &[],
    }
}

/// H.264's Baseline profile at level 1.
const DEFAULT_PROFILE_AND_LEVEL: &str = "42000a";

/// One profile has several spellings (RFC 6184, table 5). Returns the first of them, and the level.
fn profile_and_level(text: &str) -> Option<([u8; 2], u8)> {
    let [_, profile, constraints, level] =
        u32::from_str_radix(text, 16).ok().filter(|_| text.len() == 6)?.to_be_bytes();
    // For these three profiles the next bit belongs to the level.
    let first_three = constraints >> 5;
    let profile = match (profile, first_three) {
        (0x42, 0b010 | 0b011 | 0b110 | 0b111) | (0x4d, 0b100..) | (0x58, 0b110..) => [0x42, 0x40],
        (0x42, _) | (0x58, 0b100..) => [0x42, 0],
        (0x4d, 0b000 | 0b010) => [0x4d, 0],
        (0x58, 0b000 | 0b001) => [0x58, 0],
        _ => [profile, constraints],
    };
    Some((profile, level))
}

impl Rule {
    fn default(self) -> &'static str {
        match self {
            Same(default) | Limit(default) | Prevailing { default, .. } => default,
            Restriction => "",
            ProfileAndLevel => DEFAULT_PROFILE_AND_LEVEL,
        }
    }

    /// What holds between two ends, in the spelling of the first. `None` if they cannot agree.
    fn settle(self, own: &str, other: &str) -> Option<String> {
        let settled = match self {
            _ if own == other => own,
            Same(_) => return None,
            Restriction if own.is_empty() => other,
            Restriction if other.is_empty() || members(own) == members(other) => own,
            Restriction => return None,
            Limit(_) if number::<u32>(other)? < number(own)? => other,
            Prevailing { value, .. } if other == value => other,
            Limit(_) | Prevailing { .. } => own,
            ProfileAndLevel => {
                let (profile, level) = profile_and_level(own)?;
                let (other_profile, other_level) = profile_and_level(other)?;
                let spelling = own.get(..4).filter(|_| profile == other_profile)?;
                return Some(format!("{spelling}{:02x}", level.min(other_level)));
            }
        };
        Some(settled.to_owned())
    }
}

fn members(list: &str) -> std::collections::BTreeSet<&str> {
    list.split(',').map(str::trim).collect()
}

/// The value of an `a=fmtp` attribute.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Parameters(String);

impl Parameters {
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// Each with its name.
    fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        let entries = self.0.split(';').map(str::trim).filter(|entry| !entry.is_empty());
        entries.map(|entry| (entry.split('=').next().unwrap_or_default().trim(), entry))
    }

    /// In lower case. A name that stands alone is switched on.
    pub fn get(&self, name: &str) -> Option<String> {
        let (_, entry) = self.entries().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(entry.split_once('=').map_or("1", |(_, value)| value.trim()).to_ascii_lowercase())
    }

    pub fn set(&mut self, name: &str, value: &str) {
        let others = self.entries().filter(|(known, _)| !known.eq_ignore_ascii_case(name));
        let entries: Vec<String> =
            others.map(|(_, entry)| entry.to_owned()).chain([format!("{name}={value}")]).collect();
        self.0 = entries.join(";");
    }

    fn effective(&self, name: &str, rule: Rule) -> String {
        // AMR has these three only in octet-aligned packets.
        let is_on = |option| self.get(option).is_some_and(|value| value != "0");
        if name == "octet-align" && ["crc", "robust-sorting", "interleaving"].into_iter().any(is_on)
        {
            return "1".to_owned();
        }
        self.get(name).unwrap_or_else(|| rule.default().to_owned())
    }

    /// These parameters, cut down to what holds with an end that has `other`. `None` if the two
    /// cannot agree.
    pub fn settled_with(&self, codec: &str, other: &Self) -> Option<Self> {
        let mut settled = self.clone();
        for &(name, rule) in rules(codec) {
            let own = self.effective(name, rule);
            let value = rule.settle(&own, &other.effective(name, rule))?;
            if value != own {
                settled.set(name, &value);
            }
        }
        Some(settled)
    }

    /// Those that the codec has rules for, as far as they are plain text.
    pub fn deciding(&self, codec: &str) -> String {
        let is_plain = |value: &String| {
            value.len() <= 32
                && value.chars().all(|c| c.is_ascii_alphanumeric() || ",.-".contains(c))
        };
        let given =
            |name: &str| self.get(name).filter(is_plain).map(|value| format!("{name}={value}"));
        rules(codec).iter().filter_map(|(name, _)| given(name)).collect::<Vec<_>>().join(" ")
    }

    /// Whether an H.264 end takes a higher level than its peer does.
    pub fn allows_asymmetry(&self) -> bool {
        self.get("level-asymmetry-allowed").is_some_and(|value| value == "1")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_codec_is_settled_by_its_own_rules() {
        for (codec, own, other, expected) in [
            ("h264", "profile-level-id=640c1f", "profile-level-id=42e01f", None),
            ("h264", "profile-level-id=640c1f", "profile-level-id=64001f", None),
            ("h264", "profile-level-id=42801f", "profile-level-id=42e01f", None),
            (
                "h264",
                "profile-level-id=42E01F",
                "profile-level-id=4d801f",
                Some("profile-level-id=42E01F"),
            ),
            (
                "h264",
                "profile-level-id=42e01f; x=1",
                "Profile-Level-Id=42c00d",
                Some("x=1;profile-level-id=42e00d"),
            ),
            ("h264", "", "profile-level-id=42801f;packetization-mode=0", Some("")),
            ("h264", "", "packetization-mode=1", None),
            ("h264", "profile-level-id=4\u{e9}01f", "", None),
            ("h265", "level-id=120", "", Some("level-id=93")),
            ("h265", "profile-id=2", "", None),
            ("vp9", "profile-id=2", "max-fr=30", None),
            ("av1", "profile=0", "level-idx=8", Some("profile=0")),
            ("amr", "mode-set=0,2,7", "mode-set=7,2,0", Some("mode-set=0,2,7")),
            ("amr", "mode-set=0,2,7", "mode-set=7", None),
            ("amr", "", "mode-set=7", Some("mode-set=7")),
            ("amr", "octet-align=0", "", Some("octet-align=0")),
            ("amr-wb", "octet-align", "", None),
            ("amr-wb", "octet-align=1", "octet-align=1;crc=1", None),
            ("amr-wb", "crc=1", "octet-align=1; crc=1", Some("crc=1")),
            ("amr-wb", "octet-align=1", "interleaving=4", None),
            ("evs", "br=13.2", "br=24.4", None),
            ("g729", "", "annexb=no", Some("annexb=no")),
            ("g729", "annexb=no", "annexb=yes", Some("annexb=no")),
            ("ilbc", "mode=20", "", Some("mode=30")),
            ("g7221", "bitrate=24000", "bitrate=32000", None),
            ("opus", "stereo=1", "maxplaybackrate=8000", Some("stereo=1")),
        ] {
            let [own, other] = [own, other].map(Parameters::new);
            let settled = own.settled_with(codec, &other);
            assert_eq!(settled.as_ref().map(Parameters::text), expected, "{own:?} and {other:?}");
            assert_eq!(
                other.settled_with(codec, &own).is_some(),
                expected.is_some(),
                "{other:?} and {own:?}"
            );
        }
    }
}
