//! The flags with which a device's single radio roams.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use ue_agent::{Method, RadioControl, RoamingConfig};

#[derive(Clone, Copy, ValueEnum)]
enum MethodName {
    /// Through a tunnel to the next access router
    Fast,
    /// Prepared by the home network
    Transfer,
    /// The home network buffers
    Buffered,
    /// None of these
    Plain,
}

#[derive(Args)]
pub struct RoamingArguments {
    /// Roam between access points through wpa_supplicant: its control socket, as in
    /// /run/wpa_supplicant/wlan0
    #[arg(long, value_name = "SOCKET")]
    supplicant: Option<PathBuf>,
    /// Roam through this program instead, as for a modem
    #[arg(long, value_name = "PROGRAM", conflicts_with = "supplicant")]
    roam_command: Option<PathBuf>,
    /// The interface that roams [default: the first]
    #[arg(long, value_name = "IF")]
    roam_interface: Option<String>,
    /// Roam when the smoothed signal is weaker than this
    #[arg(long, value_name = "DBM", default_value_t = -75, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(i16).range(-150..=0))]
    roam_below: i16,
    /// Another access point must be this much stronger
    #[arg(
        long,
        value_name = "DB",
        default_value_t = 6,
        value_parser = clap::value_parser!(u8).range(1..=60)
    )]
    roam_margin: u8,
    /// The methods that it may use. It takes the best that the networks offer
    #[arg(long, value_enum, value_name = "METHOD", num_args = 1.., value_delimiter = ',')]
    #[arg(default_value = "fast,transfer,buffered")]
    roam_with: Vec<MethodName>,
}

impl RoamingArguments {
    pub fn config(self, interfaces: &[String]) -> Option<RoamingConfig> {
        let method = |name| match name {
            MethodName::Fast => Method::Fast,
            MethodName::Transfer => Method::Transfer,
            MethodName::Buffered => Method::Buffered,
            MethodName::Plain => Method::Plain,
        };
        Some(RoamingConfig {
            control: self
                .supplicant
                .map(RadioControl::Supplicant)
                .or(self.roam_command.map(RadioControl::Hook))?,
            interface: self.roam_interface.or(interfaces.first().cloned())?,
            threshold: self.roam_below.into(),
            hysteresis: self.roam_margin.into(),
            methods: self.roam_with.into_iter().map(method).collect(),
        })
    }
}
