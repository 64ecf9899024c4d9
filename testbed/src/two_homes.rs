//! The papers' arrangement: Alice and Bob, each mobile and with a home network of their own.

use std::time::Duration;

use anyhow::Result;

use crate::{Device, Home, Port, World};

/// One-way delays, in milliseconds.
#[derive(Clone, Copy)]
pub struct Distances {
    pub to_own_home: u64,
    pub to_other_home: u64,
    pub between_homes: u64,
    /// To Bob, from Alice's WLAN and from her cellular network.
    pub direct: [u64; 2],
}

pub struct TwoHomes {
    pub devices: [Device; 2],
    pub homes: [Home; 2],
    pub world: World,
}

impl TwoHomes {
    pub fn new(world: World, server_flags: [&str; 2], distances: Distances) -> Result<Self> {
        let first = world.host()?;
        let second = world.host()?;
        let trust = format!("--trust {} {}", first.port.ipv4, second.port.ipv4);
        let home = |host, flags| world.home(host, &format!("{trust} {flags}"), "");
        let homes = [home(first, server_flags[0])?, home(second, server_flags[1])?];
        let devices =
            [world.device("alice", homes[0].sip, "")?, world.device("bob", homes[1].sip, "")?];

        let delay = |a: &Port, b: &Port, milliseconds| match milliseconds {
            0 => Ok(()),
            _ => world.internet.delay(a, b, Duration::from_millis(milliseconds)),
        };
        delay(&homes[0].host.port, &homes[1].host.port, distances.between_homes)?;
        let radios = devices.each_ref().map(|device| [&device.wlan, &device.cellular]);
        for (own, radio) in [0, 0, 1, 1].into_iter().zip(radios.concat()) {
            delay(radio, &homes[own].host.port, distances.to_own_home)?;
            delay(radio, &homes[1 - own].host.port, distances.to_other_home)?;
        }
        for (radio, milliseconds) in radios[0].into_iter().zip(distances.direct) {
            radios[1].into_iter().try_for_each(|bobs| delay(radio, bobs, milliseconds))?;
        }
        // The agents measure their round trip when they register, and it has just changed.
        for device in &devices {
            device.hand_over(&device.cellular)?;
            device.hand_over(&device.wlan)?;
        }
        Ok(Self { devices, homes, world })
    }

    pub fn wait_until_direct(&self) -> Result<()> {
        self.homes.iter().try_for_each(|home| home.wait_until_optimized(true))
    }
}
