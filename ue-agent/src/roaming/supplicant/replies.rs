//! Reads what wpa_supplicant says.

use std::{str::FromStr, time::Duration};

use sip_control::mobility::Mac;

use super::scan_plan::{Channel, Megahertz};

/// Of the `BSS` command: id, BSSID, frequency, level, age and SSID, with a line between two
/// entries.
pub const BSS_MASK: &str = "0x21287";

/// An access point that the radio has heard.
#[derive(Clone, Debug, PartialEq)]
pub struct Bss {
    pub point: Mac,
    pub frequency: Megahertz,
    pub strength: f32,
    pub age: Duration,
    /// Escaped, as in every reply.
    pub ssid: String,
}

/// The access point that the radio is attached to.
#[derive(Clone, Debug, PartialEq)]
pub struct Association {
    pub point: Mac,
    pub frequency: Option<Megahertz>,
    pub ssid: String,
    /// The supplicant's number for the network.
    pub network_id: Option<u32>,
}

pub fn field<T: FromStr>(reply: &str, name: &str) -> Option<T> {
    reply.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='))?.parse().ok()
}

pub fn association(status: &str) -> Option<Association> {
    field::<String>(status, "wpa_state").filter(|state| state == "COMPLETED")?;
    Some(Association {
        point: field(status, "bssid")?,
        frequency: field(status, "freq"),
        ssid: field(status, "ssid")?,
        network_id: field(status, "id"),
    })
}

/// The entries of a reply to `BSS RANGE`, each with its id.
pub fn bss_page(reply: &str) -> Vec<(u32, Bss)> {
    let entry = |text: &str| {
        let bss = Bss {
            point: field(text, "bssid")?,
            frequency: field(text, "freq")?,
            strength: field::<i16>(text, "level")?.into(),
            age: Duration::from_secs(field(text, "age")?),
            ssid: field(text, "ssid")?,
        };
        Some((field(text, "id")?, bss))
    };
    reply.split("\n====\n").filter_map(entry).collect()
}

/// They have no age, and so count as new.
pub fn scan_results(reply: &str) -> Vec<Bss> {
    let entry = |line: &str| {
        let [point, frequency, level, _, ssid] = line.splitn(5, '\t').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Bss {
            point: point.parse().ok()?,
            frequency: frequency.parse().ok()?,
            strength: level.parse::<i16>().ok()?.into(),
            age: Duration::ZERO,
            ssid: ssid.to_owned(),
        })
    };
    reply.lines().filter_map(entry).collect()
}

/// From the reply to `GET_CAPABILITY freq`, which has lines such as ` 52 = 5260 MHz (NO_IR) (DFS)`.
pub fn channels(reply: &str) -> Vec<Channel> {
    let channel = |line: &str| {
        let (frequency, remarks) = line.split_once(" = ")?.1.split_once(" MHz")?;
        Some(Channel { frequency: frequency.parse().ok()?, is_passive: !remarks.trim().is_empty() })
    };
    reply.lines().filter_map(channel).collect()
}

/// From the event for one entry of an 802.11k neighbour report.
pub fn neighbour(event: &str) -> Option<(Mac, Megahertz)> {
    let fields = event.split_once("RRM-NEIGHBOR-REP-RECEIVED ")?.1.replace(' ', "\n");
    let class = field::<u8>(&fields, "op_class")?;
    let number = u32::from(field::<u8>(&fields, "chan")?);
    // Operating classes differ by country, but only those of 6 GHz use a channel's number a second
    // time.
    let frequency = match (class, number) {
        (_, 0) => return None,
        (136, 2) => 5935,
        (131..=137, _) => 5950 + 5 * number,
        (_, 14) => 2484,
        (_, 1..=13) => 2407 + 5 * number,
        _ => 5000 + 5 * number,
    };
    Some((field(&fields, "bssid")?, frequency))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reported_neighbour_is_placed_in_its_band() {
        let frequency = |class: u8, channel: u8| {
            let event = format!(
                "<3>RRM-NEIGHBOR-REP-RECEIVED bssid=02:00:5e:00:53:01 info=0x0 op_class={class} \
                 chan={channel} phy_type=7"
            );
            neighbour(&event).map(|(_, frequency)| frequency)
        };
        let found = [(81, 6), (82, 14), (115, 36), (1, 36), (131, 5), (81, 0)]
            .map(|(class, n)| frequency(class, n));
        assert_eq!(found, [Some(2437), Some(2484), Some(5180), Some(5180), Some(5975), None]);
    }

    #[test]
    fn a_strangers_ssid_cannot_part_an_entry() {
        let entry = |id, ssid| {
            format!(
                "id={id}\nbssid=02:00:5e:00:53:0{id}\nfreq=2412\nlevel=-60\nage=7\nssid={ssid}\n"
            )
        };
        let page = bss_page(&format!("{}====\n{}####\n", entry(3, "===="), entry(4, "level=0")));
        let read: Vec<_> = page
            .iter()
            .map(|(id, bss)| (*id, &*bss.ssid, bss.strength, bss.age.as_secs()))
            .collect();
        assert_eq!(read, [(3, "====", -60.0, 7), (4, "level=0", -60.0, 7)]);
    }
}
