//! `/metrics` and `/healthz`, the same on every daemon.

use std::time::Duration;

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::ConstCounter, counter::Counter, family::Family, gauge::ConstGauge, gauge::Gauge,
    },
    registry::Registry,
};
use trim_core::stats::Stats;

use crate::{auth::AccessControl, http};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Less than Prometheus waits for a scrape.
const READING_TIMEOUT: Duration = Duration::from_secs(8);

type Labels = Vec<(&'static str, String)>;

/// Names may come from another process, and the encoder does not escape them.
fn label_value(text: &str) -> String {
    text.replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('\n', "\\n")
        .replace(char::is_control, "\u{fffd}")
}

/// A daemon's metrics and health at one moment.
pub struct Reading {
    registry: Registry,
    fault: Option<String>,
}

impl Default for Reading {
    fn default() -> Self {
        Self { registry: Registry::with_prefix("trim"), fault: None }
    }
}

impl Reading {
    /// Starts from the daemon's translators, each with the name for its `translator` label, and
    /// with `None` if it does not answer.
    pub fn of_translators(translators: &[(String, Option<Stats>)]) -> Self {
        let [up, bindings, capacity, buffered] =
            std::array::from_fn(|_| Family::<Labels, Gauge>::default());
        let [packets, drops] = std::array::from_fn(|_| Family::<Labels, Counter>::default());
        for (name, stats) in translators {
            let labels = vec![("translator", label_value(name))];
            up.get_or_create(&labels).set(stats.is_some().into());
            let Some(stats) = stats else { continue };
            for (gauge, value) in [
                (&bindings, stats.bindings),
                (&capacity, stats.capacity),
                (&buffered, stats.buffered_bytes),
            ] {
                gauge.get_or_create(&labels).set(value.try_into().unwrap_or(i64::MAX));
            }
            for (counter, label, counts) in
                [(&packets, "way", &stats.packets), (&drops, "reason", &stats.drops)]
            {
                for (name, count) in counts {
                    counter
                        .get_or_create(&[&labels[..], &[(label, label_value(name))]].concat())
                        .inc_by(*count);
                }
            }
        }
        let mut registry = Self::default().registry;
        registry.register("translator_up", "Whether the translator answers", up);
        registry.register("bindings", "Bindings in use", bindings);
        registry.register(
            "binding_capacity",
            "Bindings that the addresses and ports have room for",
            capacity,
        );
        registry.register("buffered_bytes", "Media that is being held", buffered);
        registry.register("packets", "Packets that went on, by the way that they took", packets);
        registry.register("drops", "Packets that were lost, by reason", drops);
        Self { registry, fault: None }
            .require(translators.iter().any(|(_, stats)| stats.is_some()), "no translator answers")
    }

    /// Adds the health of the daemon's store. `fault` says why its state is not being stored, if it
    /// is not.
    pub fn store(self, fault: Option<&str>) -> Self {
        self.gauge("store_failing", "Whether changes cannot be stored", fault.is_some().into())
            .require(fault.is_none(), fault.unwrap_or_default())
    }

    /// Adds a value that can rise and fall. Its name gets the prefix `trim_`.
    pub fn gauge(mut self, name: &str, help: &str, value: usize) -> Self {
        self.registry.register(
            name,
            help,
            ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)),
        );
        self
    }

    /// Adds a count that only rises. Its name gets the prefix `trim_` and the suffix `_total`.
    pub fn counter(mut self, name: &str, help: &str, value: u64) -> Self {
        self.registry.register(name, help, ConstCounter::new(value));
        self
    }

    /// Makes the health check fail, with this cause, unless `holds`.
    pub fn require(self, holds: bool, fault: &str) -> Self {
        Self { fault: self.fault.or((!holds).then(|| fault.to_owned())), ..self }
    }
}

/// The pages `/metrics` and `/healthz`, which show what `read` gives. That is `None` when the
/// daemon is stopping.
pub fn router<F>(read: impl Fn() -> F + Clone + Send + Sync + 'static) -> Router
where
    F: Future<Output = Option<Reading>> + Send + 'static,
{
    let read = move || {
        let reading = tokio::time::timeout(READING_TIMEOUT, read());
        async {
            reading
                .await
                .ok()
                .flatten()
                .ok_or((StatusCode::SERVICE_UNAVAILABLE, "the daemon does not answer\n"))
        }
    };
    let for_health = read.clone();
    let metrics = move || async move {
        read().await.map(|reading| {
            let mut text = String::new();
            encode(&mut text, &reading.registry).expect("a string takes any text");
            ([(CONTENT_TYPE, OPEN_METRICS)], text)
        })
    };
    let health = move || async move {
        for_health().await.map(|reading| match reading.fault {
            None => (StatusCode::OK, "ok\n".to_owned()),
            Some(fault) => {
                (StatusCode::SERVICE_UNAVAILABLE, fault.replace(char::is_control, " ") + "\n")
            }
        })
    };
    Router::new().route("/metrics", get(metrics)).route("/healthz", get(health))
}

/// Serves what [`router`] made, to anyone, until it is dropped.
pub async fn serve_pages(listener: tokio::net::TcpListener, pages: Router) {
    http::serve(listener, AccessControl::default(), pages).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_inside_its_label() {
        let mut text = String::new();
        encode(&mut text, &Reading::of_translators(&[("a\"} 1\nb\\\r".to_owned(), None)]).registry)
            .unwrap();
        assert!(
            text.contains("trim_translator_up{translator=\"a\\\"} 1\\nb\\\\\u{fffd}\"} 0\n"),
            "{text}"
        );
    }
}
