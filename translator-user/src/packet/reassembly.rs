//! Joins the fragments of a datagram.

use std::{collections::HashMap, net::IpAddr, time::Duration};

use etherparse::{IpEcn, IpSlice, Ipv6ExtensionSlice, SlicedPacket, defrag::IpDefragPool};
use trim_core::time::Time;

use super::ip;

/// Reassembly keeps the datagrams that the last so many fragments belong to.
const MAX_FRAGMENTS: u64 = 1024;
/// Short, so that a reused IP identification does not join two datagrams.
const FRAGMENT_LIFETIME: Duration = Duration::from_secs(2);

/// When a datagram's latest fragment came, and how many fragments of any datagram had come by then.
type Age = (Time, u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DatagramId {
    source: IpAddr,
    destination: IpAddr,
    identification: u32,
}

impl DatagramId {
    fn of(fragment: &IpSlice<'_>) -> Option<Self> {
        let identification = match fragment {
            IpSlice::Ipv4(ip) => ip.header().identification().into(),
            IpSlice::Ipv6(ip) => {
                ip.extensions().clone().into_iter().find_map(|extension| match extension {
                    Ipv6ExtensionSlice::Fragment(header) => Some(header.identification()),
                    _ => None,
                })?
            }
        };
        Some(Self {
            source: fragment.source_addr(),
            destination: fragment.destination_addr(),
            identification,
        })
    }
}

/// What the ECN fields of a datagram's fragments have said so far.
#[derive(Default)]
struct Marks {
    is_congested: bool,
    lacks_ecn: bool,
    age: Age,
}

impl Marks {
    /// RFC 3168, section 5.3. `None` if the datagram must be dropped, since it can neither lose its
    /// mark nor bear one.
    fn merged(&self, last: IpEcn) -> Option<IpEcn> {
        match (self.is_congested, self.lacks_ecn) {
            (true, true) => None,
            (true, false) => Some(IpEcn::CongestionExperienced),
            (false, true) => Some(IpEcn::NotEct),
            (false, false) => Some(last),
        }
    }
}

#[derive(Default)]
pub struct Reassembly {
    pool: Option<IpDefragPool<Age, ()>>,
    marks: HashMap<DatagramId, Marks>,
    fragments_seen: u64,
    next_sweep: Time,
}

impl Reassembly {
    /// The whole packet, if this fragment completes one.
    pub fn add(&mut self, now: Time, fragment: &[u8]) -> Option<Vec<u8>> {
        let pool = self.pool.get_or_insert_with(IpDefragPool::new);
        self.fragments_seen += 1;
        let seen = self.fragments_seen;
        if now >= self.next_sweep || seen.is_multiple_of(64) {
            let is_fresh =
                |(at, serial): &Age| now - *at < FRAGMENT_LIFETIME && seen - serial < MAX_FRAGMENTS;
            pool.retain(is_fresh);
            self.marks.retain(|_, marks| is_fresh(&marks.age));
            self.next_sweep = now + FRAGMENT_LIFETIME / 4;
        }
        let ip = IpSlice::from_slice(fragment).ok()?;
        let id = DatagramId::of(&ip)?;
        let ecn = ip::ecn(&ip);
        let marks = self.marks.entry(id).or_default();
        marks.is_congested |= ecn == IpEcn::CongestionExperienced;
        marks.lacks_ecn |= ecn == IpEcn::NotEct;
        marks.age = (now, seen);

        let whole = pool
            .process_sliced_packet(&SlicedPacket::from_ip(fragment).ok()?, (now, seen), ())
            .ok()??;
        let ecn = self.marks.remove(&id).and_then(|marks| marks.merged(ecn));
        let packet = ecn.and_then(|ecn| ip::reassembled(&ip, whole.ip_number, &whole.payload, ecn));
        pool.return_buf(whole);
        packet
    }
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;
    use crate::packet::ip::{fragment, is_fragment};

    #[test]
    fn fragments_fit_and_reassemble_in_either_order() {
        for builder in
            [PacketBuilder::ipv4([1; 4], [2; 4], 9), PacketBuilder::ipv6([1; 16], [2; 16], 9)]
        {
            let mut packet = Vec::new();
            let payload = (0..3000).map(|at| at as u8).collect::<Vec<_>>();
            builder.udp(1, 2).write(&mut packet, &payload).unwrap();
            let mut pieces = fragment(&packet, 1280, 7).unwrap();
            assert!(
                pieces.len() == 3
                    && pieces.iter().all(|piece| piece.len() <= 1280 && is_fragment(piece))
            );
            for _ in 0..2 {
                let mut reassembly = Reassembly::default();
                let whole: Vec<_> =
                    pieces.iter().filter_map(|piece| reassembly.add(Time::ZERO, piece)).collect();
                assert!(whole.len() == 1 && whole[0].ends_with(&packet[packet.len() - 3008..]));
                pieces.reverse();
            }
            let mut reassembly = Reassembly::default();
            let arrivals = pieces
                .iter()
                .zip([0, 0, 3])
                .map(|(piece, at)| (Time::ZERO + Duration::from_secs(at), piece));
            assert_eq!(
                arrivals.filter_map(|(now, piece)| reassembly.add(now, piece)).count(),
                0,
                "the first two expired"
            );
        }
    }

    #[test]
    fn a_congestion_mark_on_any_fragment_is_kept() {
        use IpEcn::{CongestionExperienced as Ce, Ect0, Ect1, NotEct};
        let ipv4 = |ecn| {
            let header = etherparse::Ipv4Header { ecn, time_to_live: 9, ..Default::default() };
            etherparse::IpHeaders::Ipv4(header, Default::default())
        };
        let ipv6 = |ecn: IpEcn| {
            let header =
                etherparse::Ipv6Header { traffic_class: ecn.value(), ..Default::default() };
            etherparse::IpHeaders::Ipv6(header, Default::default())
        };
        for (marks, expected) in [
            ([Ect1, Ect1, Ect1], Some(Ect1)),
            ([NotEct, NotEct, NotEct], Some(NotEct)),
            ([Ce, Ect0, Ect0], Some(Ce)),
            ([Ect0, Ce, Ect0], Some(Ce)),
            ([Ect0, Ect0, Ce], Some(Ce)),
            ([Ce, NotEct, Ect0], None),
        ] {
            for headers in [ipv4, ipv6] {
                let mut reassembly = Reassembly::default();
                let mut whole = None;
                for (at, mark) in marks.into_iter().enumerate() {
                    let mut packet = Vec::new();
                    PacketBuilder::ip(headers(mark))
                        .udp(1, 2)
                        .write(&mut packet, &[7; 3000])
                        .unwrap();
                    whole = reassembly.add(Time::ZERO, &fragment(&packet, 1280, 7).unwrap()[at]);
                }
                let found = whole.map(|whole| ip::ecn(&IpSlice::from_slice(&whole).unwrap()));
                assert_eq!(found, expected, "{marks:?}");
            }
        }
    }
}
