//! Reads the keys and flags of a command, in whichever spelling they come.

use std::{net::IpAddr, time::Duration};

use super::{
    flags::{self, Meaning},
    request::Request,
};
use crate::ng::{
    bencode::Value,
    fault::Fault,
    spelling::{self, Item, normalize},
};

/// Longest Call-ID, tag, branch, label or flag.
const MAX_NAME_LEN: usize = 1024;
/// Most keys and flags of a command.
const MAX_FLAGS: usize = 1024;
/// How often a list of flags may stand in another.
const MAX_NESTING: usize = 4;
const MAX_DELETE_DELAY: i64 = 3600;
/// With these a script tells Kamailio which Via to take the branch from. They name no branch.
const VIA_SELECTORS: [&str; 9] =
    ["1", "2", "auto", "extra", "next", "auto-next", "next-auto", "auto-extra", "extra-auto"];

/// Reads a decoded message. A flag that cannot be honoured is no error yet: see
/// [`Request::check_flags`].
pub fn read(message: &Value) -> Result<Request, Fault> {
    let Value::Dictionary(entries) = message else { return Err(Fault::Missing("command")) };
    let entries = entries.iter().map(|(key, value)| (String::from_utf8_lossy(key), value));
    let (of_script, others): (Vec<_>, Vec<_>) =
        entries.partition(|(key, _)| normalize(key) == "rtpp-flags");
    let mut reader = Reader::default();
    // The script's own words overrule what the proxy took from the SIP message.
    for (key, value) in others.iter().chain(&of_script) {
        reader.take(key, value, 0)?;
    }
    let mut request = reader.request;
    // A proxy that has not read the flags sends the To tag with every command, wanted or not.
    if request.command == "delete" && !of_script.is_empty() && !request.deletes_by_to_tag {
        request.to_tag = None;
    }
    Ok(request)
}

/// Fills a request, and limits how many flags go into it.
#[derive(Default)]
struct Reader {
    request: Request,
    flag_count: usize,
}

impl Reader {
    /// `nesting` counts the lists of flags that the key stands in.
    fn take(&mut self, key: &str, value: &Value, nesting: usize) -> Result<(), Fault> {
        self.count(key)?;
        let normal_key = normalize(key);
        let bad = || Fault::BadValue(normal_key.clone());
        let words = || value.items().iter().filter_map(Value::text);
        let name = || match value {
            Value::Bytes(bytes) if bytes.len() <= MAX_NAME_LEN => {
                Ok(Some(String::from_utf8_lossy(bytes).into_owned())
                    .filter(|name| !name.is_empty()))
            }
            _ => Err(bad()),
        };
        let address = || {
            words()
                .next_back()?
                .trim_matches(['[', ']'])
                .parse()
                .ok()
                .map(|ip: IpAddr| ip.to_canonical())
        };
        let is_flag = nesting > 0;
        match (normal_key.as_str(), value) {
            ("command" | "sdp", _) if is_flag => {}
            ("command", _) => self.request.command = normalize(&name()?.unwrap_or_default()),
            ("sdp", Value::Bytes(sdp)) => self.request.sdp = Some(sdp.clone()),
            ("call-id", _) => self.request.call_id = name()?,
            ("from-tag", _) => self.request.from_tag = name()?,
            ("to-tag", _) => {
                self.request.to_tag = name()?;
                self.request.deletes_by_to_tag |= is_flag;
            }
            ("via-branch", _) if is_flag && words().any(|word| VIA_SELECTORS.contains(&word)) => {}
            ("via-branch", _) => self.request.branch = name()?,
            ("label" | "from-label", _) => self.request.label = name()?,
            ("direction", _) => {
                if words().any(|network| network.len() > MAX_NAME_LEN) {
                    return Err(bad());
                }
                words().for_each(|network| self.request.add_network(network));
            }
            ("from-interface", _) => self.request.direction[0] = name()?,
            ("to-interface", _) => self.request.direction[1] = name()?,
            ("interface", _) => name()?
                .iter()
                .for_each(|network| (0..2).for_each(|_| self.request.add_network(network))),
            ("received-from", _) => self.request.received_from = address(),
            ("media-address", _) => self.request.media_address = Some(address().ok_or_else(bad)?),
            ("tos", _) => {
                self.request.tos = match value.integer().ok_or_else(bad)? {
                    ..0 => None,
                    given => Some(u8::try_from(given).ok()),
                }
            }
            ("delete-delay", _) => {
                let seconds = value.integer().ok_or_else(bad)?.clamp(0, MAX_DELETE_DELAY);
                self.request.delete_delay = Some(Duration::from_secs(seconds.unsigned_abs()));
            }
            ("limit", _) => {
                self.request.limit =
                    Some(value.integer().and_then(|limit| limit.try_into().ok()).ok_or_else(bad)?)
            }
            ("sdp-attr", Value::Dictionary(_)) => {
                if self.request.edits.push_dictionary(value).is_none() {
                    self.request.object(bad());
                }
            }
            // They only go with recording and playing, and may be long.
            ("metadata" | "blob", _) => {}
            ("flags" | "rtpp-flags", _) if nesting == MAX_NESTING => return Err(bad()),
            ("flags", Value::Bytes(_)) => {
                let text = value.text().ok_or_else(bad)?;
                text.split(',').try_for_each(|flag| self.take_listed(&flag.into(), nesting + 1))?;
            }
            ("flags", _) => self.take_listed(value, nesting + 1)?,
            ("rtpp-flags", _) => self.take_script(value.text().ok_or_else(bad)?, nesting + 1)?,
            _ => self.take_family(key, value)?,
        }
        Ok(())
    }

    fn take_script(&mut self, text: &str, nesting: usize) -> Result<(), Fault> {
        let items = spelling::split(text).unwrap_or_else(|fault| {
            self.request.object(fault);
            Vec::new()
        });
        items.iter().try_for_each(|item| match item {
            Item::Alone(flag) => self.take_listed(flag, nesting),
            Item::Pair(key, value) => self.take(key, value, nesting),
        })
    }

    /// Takes what stands in a list of flags, where newer clients leave `key=value` to the relay.
    fn take_listed(&mut self, listed: &Value, nesting: usize) -> Result<(), Fault> {
        match listed {
            Value::List(items) => items.iter().try_for_each(|item| self.take_listed(item, nesting)),
            Value::Dictionary(entries) => entries.iter().try_for_each(|(key, value)| {
                self.take(&String::from_utf8_lossy(key), value, nesting)
            }),
            Value::Integer(number) => self.set(&number.to_string()),
            Value::Bytes(bytes) => {
                let flag = String::from_utf8_lossy(bytes);
                match flag.split_once('=') {
                    Some((key, value)) => self.take(key, &value.into(), nesting),
                    None => self.set(&flag),
                }
            }
        }
    }

    /// Takes each value under a key as a flag of its own: `"codec": {"strip": ["a"]}` as
    /// `codec-strip-a`.
    fn take_family(&mut self, family: &str, value: &Value) -> Result<(), Fault> {
        self.count(family)?;
        match value {
            Value::List(items) => items.iter().try_for_each(|item| self.take_family(family, item)),
            Value::Dictionary(entries) => entries.iter().try_for_each(|(key, value)| {
                self.take_family(&format!("{family}-{}", String::from_utf8_lossy(key)), value)
            }),
            Value::Integer(number) => self.set_member(family, &number.to_string()),
            Value::Bytes(bytes) => {
                let text = String::from_utf8_lossy(bytes);
                // The proxy has cut an attribute in two at an equals sign of its own.
                if normalize(family).starts_with("sdp-attr-") {
                    let is_cut = normalize(family).splitn(5, '-').count() == 5;
                    return self.set(&format!("{family}{}{text}", if is_cut { '=' } else { '-' }));
                }
                text.split(',')
                    .filter(|word| !word.is_empty())
                    .try_for_each(|word| self.set_member(family, word))
            }
        }
    }

    /// A flag that takes no value may still be written as a key, as in `WebRTC=yes`.
    fn set_member(&mut self, family: &str, word: &str) -> Result<(), Fault> {
        let flag = format!("{family}-{word}");
        if flags::look_up(&flag).is_some() || flags::look_up(family).is_none() {
            return self.set(&flag);
        }
        match normalize(word).as_str() {
            "yes" | "on" | "true" | "1" => return self.set(family),
            "no" | "off" | "false" | "0" => {}
            _ => self.request.object(Fault::BadValue(normalize(family))),
        }
        Ok(())
    }

    fn count(&mut self, flag: &str) -> Result<(), Fault> {
        self.flag_count += 1;
        if self.flag_count > MAX_FLAGS || flag.len() > MAX_NAME_LEN {
            return Err(Fault::TooManyFlags { count: MAX_FLAGS, length: MAX_NAME_LEN });
        }
        Ok(())
    }

    fn set(&mut self, flag: &str) -> Result<(), Fault> {
        self.count(flag)?;
        let unsupported = |what| Fault::Unsupported { what, asked: flag.to_owned() };
        match flags::look_up(flag) {
            Some((Meaning::Honoured(apply), _)) => apply(&mut self.request),
            Some((Meaning::HonouredWith(apply), value)) => {
                if apply(&mut self.request, value).is_none() {
                    self.request.object(Fault::BadValue(flag.to_owned()));
                }
            }
            Some((Meaning::Refused(what), _)) => self.request.object(unsupported(what)),
            Some((Meaning::RefusedIf(what, condition), _)) => {
                self.request.object_if(unsupported(what), condition);
            }
            Some((Meaning::BadValue, _)) => self.request.object(Fault::BadValue(normalize(flag))),
            Some((Meaning::NoEffect, _)) => {}
            None if flag.is_empty() => {}
            None => self.request.unknown.push(flag.to_owned()),
        }
        Ok(())
    }
}

/// A command whose keys are all in a script's flags, such as `from-tag=a ICE=remove`.
#[cfg(test)]
pub fn scripted(command: &str, flags: &str) -> Request {
    read(&Value::dictionary([("command", command.into()), ("rtpp-flags", flags.into())])).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn single_words_add_up_to_a_profile() {
        assert_eq!(scripted("offer", "RTP/AVP SRTP AVPF").profile().as_deref(), Some("RTP/SAVPF"));
        assert_eq!(scripted("offer", "SRTP RTP/AVP").profile().as_deref(), Some("RTP/AVP"));
    }

    #[test]
    fn a_flag_that_cannot_be_honoured_is_read_and_refused_later() {
        let request = scripted("delete", "ICE=force no-such-flag");
        assert!(matches!(request.check_flags(&[]), Err(Fault::Unsupported { what: "ICE", .. })));
        assert_eq!(request.unknown, ["no-such-flag"]);
    }

    #[test]
    fn too_many_flags_are_refused_at_once() {
        let flags = Value::List(vec!["fatal".into(); MAX_FLAGS]);
        let outcome = read(&Value::dictionary([("flags", flags)]));
        assert!(matches!(outcome, Err(Fault::TooManyFlags { .. })));
    }
}
