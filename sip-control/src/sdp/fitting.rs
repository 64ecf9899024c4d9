//! Fits another device into a running session, without a word to the far end.
//!
//! The far end goes on sending what it agreed with the old device. So the new one must take those codecs, and gets
//! a description with only them.

use serde::{Deserialize, Serialize};

use super::{Format, Line, Sdp, formats::about, lines, rewrite::around_port};
use crate::media::Protocol;

const USUAL_KBIT: [(&str, u32); 2] = [("audio", 80), ("video", 1000)];
/// The attributes that name a payload type.
const OF_FORMAT: [&str; 4] = ["a=rtpmap:", "a=fmtp:", "a=rtcp-fb:", "a=imageattr:"];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("no common codec: the call uses {0}")]
    Codec(String),
    #[error("the device takes no audio in media line {0}")]
    NoAudio(usize),
    #[error("none of the call's media can move to the device")]
    Nothing,
    #[error("the media is encrypted, and its keys stay with the device that has the call")]
    Encrypted,
}

/// A session as its two ends agreed on it.
pub struct Agreement<'a> {
    /// Of the end that is replaced.
    pub near: &'a Sdp,
    pub far: &'a Sdp,
    /// For each media line.
    pub is_active: Vec<bool>,
}

/// What calls need of an access network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    pub kbit: u32,
    /// In lower case.
    pub codecs: Vec<String>,
}

impl std::iter::Sum for Demand {
    fn sum<I: Iterator<Item = Self>>(demands: I) -> Self {
        demands.fold(Self::default(), |mut sum, more| {
            sum.kbit = sum.kbit.saturating_add(more.kbit);
            sum.codecs.extend(more.codecs);
            sum.codecs.sort();
            sum.codecs.dedup();
            sum
        })
    }
}

/// A device in the place of the one that the far end knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Guest {
    pub sdp: Sdp,
    /// The far end's description, as this device must see it.
    pub view: Sdp,
    /// `None` for a media line that it does not take.
    lines: Vec<Option<Adapter>>,
}

/// What a translator must change on one media line.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Adapter {
    /// Of the codec in use; `None` for what is not RTP.
    pub clock_rate: Option<u32>,
    /// Payload types, each as it comes and as it leaves.
    pub to_far: Vec<[u8; 2]>,
    pub to_guest: Vec<[u8; 2]>,
    /// The far end has RTCP on its RTP port, and the guest does not.
    pub splits_rtcp: bool,
}

impl Guest {
    pub fn line(&self, line: usize) -> Option<&Adapter> {
        self.lines.get(line)?.as_ref()
    }
}

/// A format that both ends have, each under its own number.
struct Shared {
    near: u8,
    far: Format,
}

/// How a media section of the far end is shown.
struct Shown<'a> {
    transport: &'a str,
    /// The payload types that stay, each with its number in the view. `None` for what is not RTP.
    numbers: Option<Vec<[u8; 2]>>,
    is_multiplexed: bool,
}

fn transport(sdp: &Sdp, line: usize) -> &str {
    sdp.kinds_and_formats().nth(line).and_then(|(_, rest)| rest.split_ascii_whitespace().next()).unwrap_or_default()
}

fn push(text: &mut Vec<u8>, line: impl AsRef<[u8]>) {
    text.extend_from_slice(line.as_ref());
    text.extend_from_slice(b"\r\n");
}

fn push_disabled(text: &mut Vec<u8>, (kind, formats): (&str, &str)) {
    push(text, format!("m={kind} 0 {formats}"));
}

impl Shown<'_> {
    fn write(&self, text: &mut Vec<u8>, line: Line<'_>) {
        let of_format = OF_FORMAT.into_iter().find_map(|prefix| Some((prefix, about(line, prefix)?)));
        match (&self.numbers, line.after("m="), of_format) {
            (Some(numbers), Some(value), _) => {
                let list: String = numbers.iter().map(|[_, shown]| format!(" {shown}")).collect();
                push(text, format!("m={}9 {}{list}", around_port(value).0, self.transport));
            }
            (Some(numbers), _, Some((prefix, (payload_type, rest)))) => {
                let kept = numbers.iter().find(|[own, _]| *own == payload_type);
                kept.into_iter().for_each(|[_, shown]| push(text, format!("{prefix}{shown} {rest}")));
            }
            _ if line.bytes.is_empty() || !self.is_multiplexed && line.starts_with_any(&["a=rtcp-mux", "a=rtcp:"]) => {}
            _ => push(text, line.bytes),
        }
    }
}

impl Agreement<'_> {
    fn active(&self) -> impl Iterator<Item = usize> {
        let known = self.near.media.len().min(self.far.media.len());
        (0..known).filter(|line| self.is_active.get(*line) == Some(&true))
    }

    pub fn is_encrypted(&self) -> bool {
        self.active().any(|line| self.far.media[line].is_encrypted && self.near.media[line].is_encrypted)
    }

    fn is_multiplexed(&self, line: usize) -> bool {
        self.near.media[line].is_multiplexed && self.far.media[line].is_multiplexed
    }

    /// A TCP connection has its end in the old device.
    fn can_move(&self, line: usize) -> bool {
        self.active().any(|active| active == line) && self.far.media[line].protocol == Protocol::Udp
    }

    /// Each end's first choice, since the far end may send either, and key presses.
    fn in_use(&self, line: usize) -> Vec<Shared> {
        let (near, far) = (self.near.formats(line), self.far.formats(line));
        let shared = |format: &Format| {
            let [near, far] = [&near, &far].map(|formats| formats.iter().find(|known| known.is_like(format)));
            Some(Shared { near: near?.payload_type, far: far?.clone() })
        };
        let first = |formats: &[Format]| formats.iter().filter(|format| !format.is_auxiliary()).find_map(shared);
        let mut used: Vec<Shared> = first(&near).into_iter().chain(first(&far)).collect();
        used.dedup_by_key(|format| format.near);
        let clock_rate = used.first().map(|format| format.far.clock_rate);
        let events = far.iter().filter(|format| format.name == "telephone-event").filter_map(shared);
        used.extend(events.min_by_key(|events| Some(events.far.clock_rate) != clock_rate));
        used
    }

    /// The names of the codecs that another device must have for a media line.
    fn codecs(&self, line: usize) -> Vec<String> {
        let codecs = self.in_use(line).into_iter().filter(|format| !format.far.is_auxiliary());
        codecs.map(|format| format.far.name).collect()
    }

    /// A media line that states no bandwidth is taken to need the usual for its kind.
    pub fn kbit(&self) -> u32 {
        let of_line = |line: usize| {
            let kind = self.far.kinds_and_formats().nth(line)?.0;
            let usual = USUAL_KBIT.into_iter().find(|(known, _)| *known == kind).map(|(_, kbit)| kbit);
            self.near.bandwidth(line).max(self.far.bandwidth(line)).or(usual)
        };
        self.active().filter_map(of_line).fold(0, u32::saturating_add)
    }

    pub fn demand(&self) -> Demand {
        Demand { kbit: self.kbit(), codecs: self.active().flat_map(|line| self.codecs(line)).collect() }
    }

    /// The far end's description with the media lines of `shape`, and those that are not shown disabled.
    fn view(&self, shape: &Sdp, shown: &[Option<Shown<'_>>]) -> Result<Sdp, Unfit> {
        let mut text = Vec::new();
        let session = lines(&self.far.text).take_while(|line| line.after("m=").is_none());
        session.filter(|line| !line.bytes.is_empty()).for_each(|line| push(&mut text, line.bytes));
        for (index, kind_and_formats) in shape.kinds_and_formats().enumerate() {
            match shown.get(index).and_then(Option::as_ref) {
                Some(shown) => self.far.section(index).for_each(|line| shown.write(&mut text, line)),
                None => push_disabled(&mut text, kind_and_formats),
            }
        }
        Sdp::parse(text).ok().filter(|_| shown.iter().any(Option::is_some)).ok_or(Unfit::Nothing)
    }

    /// What to offer a device that should take the near end's place.
    ///
    /// # Errors
    ///
    /// When the session cannot move.
    pub fn offer(&self) -> Result<Sdp, Unfit> {
        if self.is_encrypted() {
            return Err(Unfit::Encrypted);
        }
        let show = |line: usize| {
            let numbers: Vec<_> = self.in_use(line).iter().map(|format| [format.far.payload_type; 2]).collect();
            let (transport, numbers) = (transport(self.far, line), Some(numbers).filter(|numbers| !numbers.is_empty()));
            Shown { transport, numbers, is_multiplexed: self.is_multiplexed(line) }
        };
        let shown: Vec<_> = (0..self.far.media.len()).map(|line| self.can_move(line).then(|| show(line))).collect();
        self.view(self.far, &shown)
    }

    /// Takes a device's offer, or its answer to [`Self::offer`]. It must take all audio, and may leave the rest.
    ///
    /// # Errors
    ///
    /// When the device does not fit.
    pub fn admit(&self, sdp: Sdp, is_offer: bool) -> Result<Guest, Unfit> {
        if self.is_encrypted() {
            return Err(Unfit::Encrypted);
        }
        let (mut shown, mut adapters, mut fault) = (Vec::new(), Vec::new(), None);
        for (line, (kind, _)) in self.far.kinds_and_formats().enumerate() {
            let fitted = match self.can_move(line).then(|| self.fit(line, &sdp, is_offer)) {
                Some(Err(unfit)) if kind == "audio" => return Err(unfit),
                Some(Err(unfit @ Unfit::Codec(_))) => {
                    fault = Some(unfit);
                    None
                }
                other => other.and_then(Result::ok),
            };
            let (section, adapter) = fitted.unzip();
            shown.push(section);
            adapters.push(adapter);
        }
        let view = self.view(if is_offer { &sdp } else { self.far }, &shown).map_err(|none| fault.unwrap_or(none))?;
        drop(shown);
        Ok(Guest { sdp, view, lines: adapters })
    }

    fn fit<'a>(&self, line: usize, guest: &'a Sdp, is_offer: bool) -> Result<(Shown<'a>, Adapter), Unfit> {
        let [own, theirs] = [guest, self.far].map(|sdp| sdp.kinds_and_formats().nth(line).unwrap_or_default());
        let media = guest.media.get(line).filter(|media| media.address.is_some() && own.0 == theirs.0);
        let media = media.ok_or(Unfit::NoAudio(line + 1))?;
        let is_multiplexed = self.is_multiplexed(line) && media.is_multiplexed;
        let mut shown = Shown { transport: transport(guest, line), numbers: None, is_multiplexed };
        let mut adapter = Adapter { splits_rtcp: self.is_multiplexed(line) && !is_multiplexed, ..Adapter::default() };
        let used = self.in_use(line);
        if used.is_empty() {
            return if own == theirs { Ok((shown, adapter)) } else { Err(Unfit::Codec(theirs.1.to_owned())) };
        }
        let offered = if shown.transport.starts_with("RTP/AVP") { guest.formats(line) } else { Vec::new() };
        for Shared { near, far } in used {
            let Some(taken) = offered.iter().find(|format| format.is_like(&far)).map(|format| format.payload_type)
            else {
                if far.is_auxiliary() {
                    continue;
                }
                return Err(Unfit::Codec(self.codecs(line).join(" and ")));
            };
            // An answer keeps the offer's numbers.
            let sent = if is_offer { taken } else { far.payload_type };
            shown.numbers.get_or_insert_default().push([far.payload_type, sent]);
            adapter.clock_rate.get_or_insert(far.clock_rate);
            adapter.to_far.extend((sent != far.payload_type).then_some([sent, far.payload_type]));
            adapter.to_guest.extend((near != taken).then_some([near, taken]));
        }
        Ok((shown, adapter))
    }
}

impl Sdp {
    /// The same with as many media lines as `peer` has, as far as disabled ones can make up the difference.
    pub fn in_shape_of(&self, peer: &Self) -> Self {
        let needed = self.media.iter().rposition(|media| media.address.is_some()).map_or(0, |last| last + 1);
        let count = needed.max(peer.media.len());
        if count == self.media.len() {
            return self.clone();
        }
        let (mut text, mut begun) = (Vec::new(), 0);
        for line in lines(&self.text).filter(|line| !line.bytes.is_empty()) {
            begun += usize::from(line.after("m=").is_some());
            if begun <= count {
                push(&mut text, line.bytes);
            }
        }
        peer.kinds_and_formats().skip(self.media.len()).for_each(|missing| push_disabled(&mut text, missing));
        Self::parse(text).unwrap_or_else(|_| self.clone())
    }

    /// Whether both are descriptions of one party's session, by their `o=` lines.
    pub fn has_origin_of(&self, other: &Self) -> bool {
        fn name(sdp: &Sdp) -> impl Iterator<Item = &str> {
            lines(&sdp.text).find_map(|line| line.after("o=")).unwrap_or_default().split_ascii_whitespace().take(2)
        }
        name(self).eq(name(other))
    }
}
