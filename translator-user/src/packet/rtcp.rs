//! Changes RTCP to fit the renumbered RTP that it reports on (RFC 8079, section 3.2).
//!
//! Only whole words change, and no packet changes its length. What is not understood passes with
//! its sender's SSRC.

use translator_common::rtp::Renumbering;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const EXTENDED_REPORT: u8 = 207;
const RECEIVER_SUMMARY: u8 = 209;
const TOKEN: u8 = 210;
/// RFC 5450's jitter values, the one packet that does not start with an SSRC.
const JITTER_REPORT: u8 = 195;

// Kinds of transport feedback: RFC 4585, 5104, 6642, 6679, 7728 and 8888.
const NACK: usize = 1;
const TMMBR: usize = 3;
const TMMBN: usize = 4;
const TLLEI: usize = 7;
const ECN: usize = 8;
const PAUSE_RESUME: usize = 9;
const CONGESTION: usize = 11;
// Kinds of payload feedback: RFC 4585, 5104, 6642 and 9627.
const RPSI: usize = 3;
const FIR: usize = 4;
const TSTR: usize = 5;
const TSTN: usize = 6;
const VBCM: usize = 7;
const PSLEI: usize = 8;
const LRR: usize = 10;
const APPLICATION: usize = 15;

const REPORT_BLOCK_WORDS: usize = 6;

type Word = [u8; 4];

/// What a sender report says has been sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenderCounts {
    pub packets: u32,
    pub octets: u32,
}

/// What to add to the numbers of a stream that a packet names.
#[derive(Clone, Copy, Default)]
struct Shift {
    sequence: u32,
    timestamp: u32,
}

impl Shift {
    /// For a sequence number with its count of cycles.
    fn extended(self, word: Option<&mut Word>) {
        edit(word, |number| number.wrapping_add(self.sequence));
    }

    fn upper_half(self, word: Option<&mut Word>) {
        edit(word, |both| both.wrapping_add(self.sequence << 16));
    }

    fn lower_half(self, word: Option<&mut Word>) {
        edit(word, |both| both & 0xffff_0000 | both.wrapping_add(self.sequence) & 0xffff);
    }

    /// For XR's `begin_seq` and `end_seq`.
    fn range(self, mut word: Option<&mut Word>) {
        self.upper_half(word.as_deref_mut());
        self.lower_half(word);
    }
}

fn edit(word: Option<&mut Word>, change: impl FnOnce(u32) -> u32) {
    if let Some(word) = word {
        *word = change(u32::from_be_bytes(*word)).to_be_bytes();
    }
}

/// Returns whether the word held `old`.
fn exchange(word: Option<&mut Word>, old: u32, new: u32) -> bool {
    word.filter(|word| **word == old.to_be_bytes()).map(|word| *word = new.to_be_bytes()).is_some()
}

fn lower_half(word: &Word) -> usize {
    usize::from(u16::from_be_bytes([word[2], word[3]]))
}

fn from(words: &mut [Word], start: usize) -> &mut [Word] {
    words.get_mut(start..).unwrap_or_default()
}

/// Items that follow each other, and whose length in words `length` reads from their start. One cut
/// short ends them.
fn items(
    mut rest: &mut [Word],
    length: impl Fn(&[Word]) -> Option<usize>,
) -> impl Iterator<Item = &mut [Word]> {
    std::iter::from_fn(move || {
        let words = length(rest)?;
        let (item, more) = std::mem::take(&mut rest).split_at_mut_checked(words)?;
        rest = more;
        Some(item)
    })
}

/// The length of a packet, or of an XR block.
fn length_in_header(words: &[Word]) -> Option<usize> {
    Some(lower_half(words.first()?) + 1)
}

/// The length of an SDES chunk: an SSRC, and items up to one of type 0.
fn chunk_length(words: &[Word]) -> Option<usize> {
    let bytes = words.as_flattened();
    let mut at = 4;
    while *bytes.get(at)? != 0 {
        at += 2 + usize::from(*bytes.get(at + 1)?);
    }
    Some(at / 4 + 1)
}

/// `sender` is the renumbering of the leg that sent the compound packet, and `receiver` that of the
/// other. `continue_counts` gives what a renumbered sender's report must say in place of its own
/// counts.
pub fn translate(
    compound: &mut [u8],
    sender: &Renumbering,
    receiver: &Renumbering,
    mut continue_counts: impl FnMut(SenderCounts) -> SenderCounts,
) {
    let translation = Translation { sender, receiver };
    for packet in items(compound.as_chunks_mut().0, length_in_header) {
        let [first, kind, ..] = packet[0];
        let has_padding = first & 0x20 != 0;
        let padding =
            packet.last().filter(|_| has_padding).map_or(0, |last| usize::from(last[3]) / 4);
        let length = packet.len().saturating_sub(padding);
        translation.packet(
            kind,
            usize::from(first & 0x1f),
            &mut packet[..length],
            &mut continue_counts,
        );
    }
}

struct Translation<'a> {
    sender: &'a Renumbering,
    receiver: &'a Renumbering,
}

impl Translation<'_> {
    /// Translates an SSRC of the packet's sender. `None` if that is not renumbered.
    fn own(&self, ssrc: Option<&mut Word>) -> Option<Shift> {
        let Renumbering { from, to, sequence, timestamp, .. } = *self.sender;
        (from | to != 0 && exchange(ssrc, from, to))
            .then_some(Shift { sequence: sequence.into(), timestamp })
    }

    /// Translates an SSRC that the packet is about, which may be of either end.
    fn subject(&self, mut ssrc: Option<&mut Word>) -> Shift {
        let Renumbering { from, to, sequence, timestamp, .. } = *self.receiver;
        if from | to != 0 && exchange(ssrc.as_deref_mut(), to, from) {
            return Shift {
                sequence: u32::from(sequence).wrapping_neg(),
                timestamp: timestamp.wrapping_neg(),
            };
        }
        self.own(ssrc).unwrap_or_default()
    }

    /// For entries of a fixed length that each start with an SSRC.
    fn subjects(&self, entries: &mut [Word], words: usize) {
        entries.iter_mut().step_by(words).for_each(|ssrc| _ = self.subject(Some(ssrc)));
    }

    /// Feedback names a payload type, in a word's second byte, as its sender gets it.
    fn payload_type(&self, word: Option<&mut Word>) {
        let Some([_, byte, ..]) = word else { return };
        if let Some([sent, _]) = self
            .receiver
            .payload_types
            .iter()
            .find(|[sent, got]| *got == *byte & 0x7f && sent != got)
        {
            *byte = *byte & 0x80 | sent;
        }
    }

    /// `count` is that of the report blocks or sources, or the kind of feedback.
    fn packet(
        &self,
        kind: u8,
        count: usize,
        packet: &mut [Word],
        continue_counts: &mut impl FnMut(SenderCounts) -> SenderCounts,
    ) {
        let own = match kind {
            SOURCE_DESCRIPTION | GOODBYE | JITTER_REPORT => None,
            _ => self.own(packet.get_mut(1)),
        };
        match kind {
            SENDER_REPORT => {
                if let Some((shift, [timestamp, packets, octets, ..])) =
                    own.map(|shift| (shift, from(packet, 4)))
                {
                    edit(Some(timestamp), |timestamp| timestamp.wrapping_add(shift.timestamp));
                    let own = SenderCounts {
                        packets: u32::from_be_bytes(*packets),
                        octets: u32::from_be_bytes(*octets),
                    };
                    let counts = continue_counts(own);
                    *packets = counts.packets.to_be_bytes();
                    *octets = counts.octets.to_be_bytes();
                }
                self.report_blocks(from(packet, 7), count);
            }
            RECEIVER_REPORT => self.report_blocks(from(packet, 2), count),
            SOURCE_DESCRIPTION => {
                items(from(packet, 1), chunk_length)
                    .take(count)
                    .for_each(|chunk| _ = self.own(chunk.first_mut()));
            }
            GOODBYE => {
                from(packet, 1).iter_mut().take(count).for_each(|ssrc| _ = self.own(Some(ssrc)))
            }
            TRANSPORT_FEEDBACK if count == CONGESTION => self.congestion_feedback(from(packet, 2)),
            TRANSPORT_FEEDBACK => {
                let shift = self.subject(packet.get_mut(2));
                self.transport_feedback(count, shift, from(packet, 3));
            }
            PAYLOAD_FEEDBACK => {
                self.subject(packet.get_mut(2));
                self.payload_feedback(count, from(packet, 3));
            }
            EXTENDED_REPORT => items(from(packet, 2), length_in_header)
                .for_each(|block| self.extended_block(block)),
            RECEIVER_SUMMARY => self.receiver_summary(packet),
            // A port mapping response, and a token verification failure, name the client (RFC
            // 6284).
            TOKEN if count == 2 || count == 4 => _ = self.subject(packet.get_mut(2)),
            _ => {}
        }
    }

    fn report_blocks(&self, blocks: &mut [Word], count: usize) {
        for block in blocks.chunks_exact_mut(REPORT_BLOCK_WORDS).take(count) {
            self.subject(block.first_mut()).extended(block.get_mut(2));
        }
    }

    /// `shift` is that of the media source in the header.
    fn transport_feedback(&self, kind: usize, shift: Shift, entries: &mut [Word]) {
        const PAUSED: u8 = 2;
        match kind {
            NACK | TLLEI => entries.iter_mut().for_each(|entry| shift.upper_half(Some(entry))),
            TMMBR | TMMBN => self.subjects(entries, 2),
            ECN => shift.extended(entries.first_mut()),
            PAUSE_RESUME => {
                for entry in items(entries, |entry| Some(2 + usize::from(entry.get(1)?[1]))) {
                    let shift = self.subject(entry.first_mut());
                    let is_paused = entry[1][0] >> 4 == PAUSED;
                    shift.extended(entry.get_mut(2).filter(|_| is_paused));
                }
            }
            _ => {}
        }
    }

    /// Each stream has its SSRC, a first sequence number, and so many reports of 16 bits. A
    /// timestamp ends the packet.
    fn congestion_feedback(&self, streams: &mut [Word]) {
        for stream in items(streams, |stream| Some(2 + lower_half(stream.get(1)?).div_ceil(2))) {
            self.subject(stream.first_mut()).upper_half(stream.get_mut(1));
        }
    }

    fn payload_feedback(&self, kind: usize, entries: &mut [Word]) {
        match (kind, entries) {
            (RPSI, entries) => self.payload_type(entries.first_mut()),
            (FIR | TSTR | TSTN, entries) => self.subjects(entries, 2),
            (PSLEI, entries) => self.subjects(entries, 1),
            (VBCM | LRR, entries) => {
                let length = |entry: &[Word]| {
                    Some(if kind == LRR { 3 } else { 2 + lower_half(entry.get(1)?).div_ceil(4) })
                };
                for entry in items(entries, length) {
                    self.subject(entry.first_mut());
                    self.payload_type(entry.get_mut(1));
                }
            }
            (APPLICATION, [name, [count, ..], sources @ ..]) if name == b"REMB" => {
                sources
                    .iter_mut()
                    .take(usize::from(*count))
                    .for_each(|ssrc| _ = self.subject(Some(ssrc)));
            }
            _ => {}
        }
    }

    /// By the block types of IANA's registry.
    fn extended_block(&self, block: &mut [Word]) {
        match block[0][0] {
            // Run lengths, receipt times and summaries of a range of packets.
            1..=3 | 6 | 10 | 19 | 22 | 25 | 32 | 33 => {
                self.subject(block.get_mut(1)).range(block.get_mut(2))
            }
            // Delay since the last receiver report.
            5 => self.subjects(from(block, 1), 3),
            // RFC 5093's block has a range, and no SSRC.
            8 => Shift { sequence: u32::from(self.receiver.sequence).wrapping_neg(), timestamp: 0 }
                .range(block.get_mut(1)),
            // Media synchronization between receivers.
            12 => {
                let shift = self.subject(block.get_mut(3));
                edit(block.get_mut(6), |timestamp| timestamp.wrapping_add(shift.timestamp));
            }
            // ECN summaries.
            13 => self.subjects(from(block, 1), 5),
            // The packets that the other blocks have measured.
            14 => {
                let shift = self.subject(block.get_mut(1));
                shift.lower_half(block.get_mut(2));
                shift.extended(block.get_mut(3));
                shift.extended(block.get_mut(4));
            }
            // Metrics of one stream.
            7 | 11 | 15..=18 | 20 | 21 | 23 | 24 | 26..=31 | 34 | 35 => {
                _ = self.subject(block.get_mut(1))
            }
            _ => {}
        }
    }

    /// RFC 5760: the summarized SSRC, and those in a sub-report of collisions.
    fn receiver_summary(&self, packet: &mut [Word]) {
        const COLLISIONS: u8 = 8;
        self.subject(packet.get_mut(2));
        let length =
            |report: &[Word]| Some(usize::from(report.first()?[1])).filter(|words| *words > 0);
        for report in items(from(packet, 5), length).filter(|report| report[0][0] == COLLISIONS) {
            self.subjects(from(report, 1), 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MOVED: Renumbering = Renumbering {
        from: 7,
        to: 9,
        timestamp: 1000,
        sequence: 10,
        payload_types: [[97, 96], [0; 2], [0; 2], [0; 2]],
    };
    /// The SSRC of the end that has not moved.
    const FAR: u32 = 5;

    fn translated(words: &[u32], sender: &Renumbering, receiver: &Renumbering) -> Vec<u32> {
        let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        let more = |own: SenderCounts| SenderCounts {
            packets: own.packets.wrapping_add(100),
            octets: own.octets.wrapping_add(16_000),
        };
        translate(&mut bytes, sender, receiver, more);
        bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
    }

    fn packet(count: u32, kind: u8, body: &[u32]) -> Vec<u32> {
        [&[0x8000_0000 | count << 24 | u32::from(kind) << 16 | body.len() as u32], body].concat()
    }

    fn block(kind: u32, body: &[u32]) -> Vec<u32> {
        [&[kind << 24 | body.len() as u32], body].concat()
    }

    /// One of each packet that the far end may send about a stream.
    fn about(ssrc: u32, extended: u32, payload_type: u32, timestamp: u32) -> Vec<Vec<u32>> {
        let upper = extended << 16;
        let lower = extended & 0xffff;
        let typed = payload_type << 16;
        let range = upper | (extended + 20) & 0xffff;
        let extended_report = [
            vec![FAR],
            block(4, &[9, 9]),
            block(1, &[ssrc, range, 9]),
            block(5, &[FAR + 1, 9, 9, ssrc, 9, 9]),
            block(6, &[ssrc, range, 9, 9, 9, 9, 9, 9, 9]),
            block(7, &[ssrc, 9, 9, 9, 9, 9, 9, 9]),
            block(12, &[0, 9, ssrc, 9, 9, timestamp, 9]),
            block(13, &[ssrc, 9, 9, 9, 9]),
            block(14, &[ssrc, lower, extended, extended + 20, 9, 9, 9]),
            block(200, &[9, 9]),
        ];
        vec![
            packet(2, RECEIVER_REPORT, &[FAR, 6, 9, 9, 9, 9, 9, ssrc, 9, extended, 9, 9, 9]),
            packet(1, SENDER_REPORT, &[FAR, 9, 9, 9, 9, 9, ssrc, 9, extended, 9, 9, 9]),
            packet(1, TRANSPORT_FEEDBACK, &[FAR, ssrc, upper | 3, upper | 9]),
            packet(3, TRANSPORT_FEEDBACK, &[FAR, 0, 6, 9, ssrc, 9]),
            packet(4, TRANSPORT_FEEDBACK, &[FAR, 0, ssrc, 9]),
            packet(7, TRANSPORT_FEEDBACK, &[FAR, ssrc, upper]),
            packet(8, TRANSPORT_FEEDBACK, &[FAR, ssrc, extended, 9, 9, 9, 9]),
            packet(9, TRANSPORT_FEEDBACK, &[FAR, 0, ssrc, 9, ssrc, 0x2001_0009, extended]),
            packet(11, TRANSPORT_FEEDBACK, &[FAR, 6, 3, 9, 9, ssrc, upper | 2, 9, 9]),
            packet(15, TRANSPORT_FEEDBACK, &[FAR, ssrc, 9, 9]),
            packet(1, PAYLOAD_FEEDBACK, &[FAR, ssrc]),
            packet(3, PAYLOAD_FEEDBACK, &[FAR, ssrc, typed | 9]),
            packet(4, PAYLOAD_FEEDBACK, &[FAR, 0, ssrc, 9]),
            packet(5, PAYLOAD_FEEDBACK, &[FAR, 0, ssrc, 9]),
            packet(7, PAYLOAD_FEEDBACK, &[FAR, 0, ssrc, typed | 5, 9, 9, ssrc, typed]),
            packet(8, PAYLOAD_FEEDBACK, &[FAR, 0, 6, ssrc]),
            packet(10, PAYLOAD_FEEDBACK, &[FAR, 0, ssrc, typed, 9]),
            packet(
                15,
                PAYLOAD_FEEDBACK,
                &[FAR, 0, u32::from_be_bytes(*b"REMB"), 0x0200_0009, 6, ssrc],
            ),
            packet(15, PAYLOAD_FEEDBACK, &[FAR, 0, u32::from_be_bytes(*b"else"), 0x0100_0009, 9]),
            packet(0, EXTENDED_REPORT, &extended_report.concat()),
            packet(0, RECEIVER_SUMMARY, &[FAR, ssrc, 9, 9, 0x0c02_0000, 9, 0x0802_0000, ssrc]),
            packet(2, TOKEN, &[FAR, ssrc, 9, 9]),
        ]
    }

    #[test]
    fn every_report_and_feedback_reaches_a_moved_sender_in_its_own_numbers() {
        for (reported, sent) in [(0xffff, 0xfff5), (0x1_0004, 0xfffa), (0x1_000a, 0x1_0000)] {
            let given = about(9, reported, 96, 1500);
            let expected = about(7, sent, 97, 500);
            for (given, expected) in given.iter().zip(&expected) {
                assert_eq!(
                    translated(given, &Renumbering::default(), &MOVED),
                    *expected,
                    "{given:08x?}"
                );
            }
            assert_eq!(
                translated(&given.concat(), &Renumbering::default(), &MOVED),
                expected.concat()
            );
        }
    }

    #[test]
    fn a_moved_sender_speaks_under_its_old_name_and_with_counts_that_go_on() {
        let compound = |ssrc, timestamp, [packets, octets]: [u32; 2], paused_at| {
            [
                packet(0, SENDER_REPORT, &[ssrc, 1, 2, timestamp, packets, octets]),
                packet(2, SOURCE_DESCRIPTION, &[6, 0x0106_6162, 7, 0, ssrc, 0]),
                packet(4, TRANSPORT_FEEDBACK, &[ssrc, 0, FAR, 7, ssrc, 7]),
                packet(9, TRANSPORT_FEEDBACK, &[ssrc, 0, ssrc, 0x2001_0000, paused_at]),
                packet(0, 204, &[ssrc, 7, 7]),
                packet(2, GOODBYE, &[6, ssrc, 7]),
            ]
            .concat()
        };
        let own = compound(7, 50, [3, 480], 0xfffe);
        assert_eq!(
            translated(&own, &MOVED, &Renumbering::default()),
            compound(9, 1050, [103, 16_480], 0x1_0008)
        );
    }

    #[test]
    fn padding_and_what_is_cut_short_or_overstates_its_blocks_stay_as_they_are() {
        let padded_nack = [0xa1cd_0003, FAR, 6, 4];
        for words in [
            &[0x81c9_0007, 7][..],
            &[0x9fc8_0000],
            &[0x9fc9_0002, 5, 9],
            &[0x81cd_0000],
            &padded_nack,
        ] {
            assert_eq!(translated(words, &MOVED, &MOVED), words);
        }
        assert_eq!(translated(&[0xa1cd_0003, FAR, 9, 4], &MOVED, &MOVED), [0xa1cd_0003, FAR, 7, 4]);
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn a_damaged_packet_causes_no_panic_and_changes_only_where_something_is_renumbered(
            damage in prop::collection::vec(
                (any::<prop::sample::Index>(), 0..32, any::<u8>()),
                0..4,
            ),
        ) {
            for mut words in about(9, 4, 96, 0) {
                for (at, shift, bits) in &damage {
                    *at.get_mut(&mut words) ^= u32::from(*bits) << shift;
                }
                translated(&words, &MOVED, &MOVED);
                let same = Renumbering::default();
                prop_assert_eq!(&translated(&words, &same, &same), &words);
            }
        }
    }
}
