//! The log on standard error, whose level a reload can change.

use std::io::{IsTerminal, stderr};

use anyhow::{Context, Result};
use clap::ValueEnum;
use tracing_subscriber::{
    EnvFilter, Registry, fmt, layer::SubscriberExt, reload, util::SubscriberInitExt,
};

use super::printable::PrintableFields;

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    /// An object on each line, with fields such as call_id
    Json,
}

pub struct Log(reload::Handle<EnvFilter, Registry>);

pub fn filter(level: &str) -> Result<EnvFilter> {
    // These crates warn of kernel attributes that are newer than they are, and of BTF for types
    // that we do not share.
    EnvFilter::try_new(format!(
        "{level},netlink_packet_route=error,netlink_proto=error,aya_obj=error"
    ))
    .context("--log")
}

impl Log {
    pub fn start(level: &str, format: LogFormat) -> Result<Self> {
        let (filter, handle) = reload::Layer::new(filter(level)?);
        let filtered = tracing_subscriber::registry().with(filter);
        // On a full disk the complaint would fail too, and that panics.
        let lines = fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
        match format {
            LogFormat::Text => filtered
                .with(lines.with_ansi(stderr().is_terminal()).fmt_fields(PrintableFields))
                .init(),
            LogFormat::Json => filtered.with(lines.json().flatten_event(true)).init(),
        }
        Ok(Self(handle))
    }

    pub fn set_filter(&self, filter: EnvFilter) -> Result<()> {
        Ok(self.0.reload(filter)?)
    }
}
