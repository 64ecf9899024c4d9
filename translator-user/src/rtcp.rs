//! Changes RTCP (RFC 3550, RFC 4585) to fit the renumbered RTP that it reports on.

use translator_common::rtp::Renumbering;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const NACK: usize = 1;
const FULL_INTRA_REQUEST: usize = 4;
const BLOCK_WORDS: usize = 6;

type Word = [u8; 4];

fn edit(word: Option<&mut Word>, change: impl FnOnce(u32) -> u32) {
    if let Some(word) = word {
        *word = change(u32::from_be_bytes(*word)).to_be_bytes();
    }
}

/// Returns whether the word held `old`.
fn exchange(word: Option<&mut Word>, old: u32, new: u32) -> bool {
    word.filter(|word| **word == old.to_be_bytes()).map(|word| *word = new.to_be_bytes()).is_some()
}

/// `sender` is the renumbering of the leg that sent the compound packet, and `receiver` that of the other.
pub fn translate(compound: &mut [u8], sender: &Renumbering, receiver: &Renumbering) {
    let mut rest = compound.as_chunks_mut().0;
    while let Some(&[first, kind, high, low]) = rest.first()
        && let Some((packet, more)) = rest.split_at_mut_checked(usize::from(u16::from_be_bytes([high, low])) + 1)
    {
        rest = more;
        translate_packet(kind, usize::from(first & 0x1f), packet, sender, receiver);
    }
}

/// `count` is that of the report blocks, or the kind of feedback.
fn translate_packet(kind: u8, count: usize, packet: &mut [Word], sender: &Renumbering, receiver: &Renumbering) {
    let is_renumbered = exchange(packet.get_mut(1), sender.from, sender.to);
    let is_about_receiver = |word: Option<&mut Word>| exchange(word, receiver.to, receiver.from);
    let as_sent = |sequence: u32| u32::from((sequence as u16).wrapping_sub(receiver.sequence));
    match kind {
        SENDER_REPORT | RECEIVER_REPORT => {
            if kind == SENDER_REPORT && is_renumbered {
                edit(packet.get_mut(4), |timestamp| timestamp.wrapping_add(sender.timestamp));
            }
            let blocks = packet.get_mut(if kind == SENDER_REPORT { 7 } else { 2 }..).unwrap_or_default();
            for block in blocks.chunks_exact_mut(BLOCK_WORDS).take(count) {
                if is_about_receiver(block.first_mut()) {
                    edit(block.get_mut(2), |highest| highest & 0xffff_0000 | as_sent(highest));
                }
            }
        }
        TRANSPORT_FEEDBACK | PAYLOAD_FEEDBACK => {
            let is_about = is_about_receiver(packet.get_mut(2));
            let entries = packet.iter_mut().skip(3);
            if (kind, count) == (TRANSPORT_FEEDBACK, NACK) && is_about {
                entries.for_each(|entry| edit(Some(entry), |lost| as_sent(lost >> 16) << 16 | lost & 0xffff));
            } else if (kind, count) == (PAYLOAD_FEEDBACK, FULL_INTRA_REQUEST) {
                entries.step_by(2).for_each(|source| _ = is_about_receiver(Some(source)));
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOVED: Renumbering =
        Renumbering { from: 7, to: 9, timestamp: 1000, sequence: 10, payload_types: [[0; 2]; 4] };

    fn translated(words: &[u32], sender: &Renumbering, receiver: &Renumbering) -> Vec<u32> {
        let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
        translate(&mut bytes, sender, receiver);
        bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
    }

    #[test]
    fn a_moved_sender_reports_under_its_old_name_and_clock() {
        let compound = |source, timestamp| [0x80c8_0006, source, 1, 2, timestamp, 3, 4, 0x81ca_0002, source, 0];
        assert_eq!(translated(&compound(7, 50), &MOVED, &Renumbering::default()), compound(9, 1050));
    }

    #[test]
    fn reports_and_feedback_reach_a_moved_sender_in_its_own_numbers() {
        let compound = |source: u32, sequence: u32| {
            let report = [0x81c9_0007, 5, source, 0, 0x1_0000 | sequence, 0, 0, 0];
            let (nack, request) = ([0x81cd_0003, 5, source, sequence << 16 | 3], [0x84ce_0004, 5, 0, source, 1]);
            [&report[..], &nack, &request].concat()
        };
        assert_eq!(translated(&compound(9, 4), &Renumbering::default(), &MOVED), compound(7, 0xfffa));
    }

    #[test]
    fn a_packet_that_is_cut_short_or_overstates_its_blocks_stays_as_it_is() {
        for words in [&[0x81c9_0007, 7][..], &[0x9fc8_0000], &[0x9fc9_0002, 5, 9], &[0x81cd_0000]] {
            assert_eq!(translated(words, &MOVED, &MOVED), words);
        }
    }
}
