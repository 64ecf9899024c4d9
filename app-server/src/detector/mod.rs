//! Tells a context server of sessions, registrations and quality. No call ever waits for it.

mod reported;

use std::{net::SocketAddr, time::Duration};

use context_server::{
    client::{Client, Connection, Error, Method},
    model::{Detection, Detections},
};
use futures_util::future::join_all;
use reported::ReportedState;
use tokio::time::{Instant, sleep, timeout};
use translator_user::{
    Handle,
    control::{LegReception, Reply, Request},
};

use crate::daemon::node::NodeHandle;

/// How often news is looked for, and how many looks pass between two polls for RTCP reports.
const PERIOD: Duration = Duration::from_millis(50);
const PERIODS_PER_POLL: u32 = 10;
/// Well within the time after which the server drops our sessions.
const HEARTBEAT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);
/// About the most bytes in one report. The server takes eight times that.
const REPORT_LEN: usize = 1 << 20;

/// There is always a first report, which may be empty.
fn split(news: Vec<Detection>) -> Vec<Vec<Detection>> {
    let mut reports = Vec::new();
    let mut report = Vec::new();
    let mut length = 0;
    for detection in news {
        if length >= REPORT_LEN {
            reports.push(std::mem::take(&mut report));
            length = 0;
        }
        length += serde_json::to_vec(&detection).map_or(0, |json| json.len());
        report.push(detection);
    }
    reports.push(report);
    reports
}

/// A translator, as a source of RTCP reports.
struct ReportSource {
    address: SocketAddr,
    handle: Handle,
    /// Of the last report that it gave.
    last_serial: u64,
}

impl ReportSource {
    /// The reports since the last call.
    async fn poll(&mut self) -> Vec<(SocketAddr, LegReception)> {
        let asked = self.handle.call(Request::Receptions { after: self.last_serial });
        let reply = timeout(PERIOD * PERIODS_PER_POLL, asked).await;
        let Ok(Ok(Reply::Receptions(receptions))) = reply else { return Vec::new() };
        self.last_serial = receptions.last().map_or(self.last_serial, |last| last.serial);
        receptions.into_iter().map(|reception| (self.address, reception)).collect()
    }
}

/// The task that keeps a context server up to date.
pub(crate) struct Detector {
    client: Client,
    node: NodeHandle,
    translators: Vec<ReportSource>,
    has_failed: bool,
}

impl Detector {
    pub fn new(client: Client, node: NodeHandle, translators: Vec<(SocketAddr, Handle)>) -> Self {
        let source = |(address, handle)| ReportSource { address, handle, last_serial: 0 };
        Self {
            client,
            node,
            translators: translators.into_iter().map(source).collect(),
            has_failed: false,
        }
    }

    pub async fn run(mut self) {
        loop {
            let error = match self.client.connect(None).await {
                Ok(connection) => self.report(connection).await.err(),
                Err(error) => Some(error),
            };
            let Some(error) = error else { return };
            if !std::mem::replace(&mut self.has_failed, true) {
                tracing::warn!(
                    "cannot tell the context server at {}: {error}; calls go on",
                    self.client.address
                );
            }
            // Changes must not pile up meanwhile, and the next connection reports all anyway.
            self.node.ask(|node| ReportedState::discard_changes(node.server_mut())).await;
            sleep(RETRY).await;
        }
    }

    async fn receptions(&mut self) -> Vec<(SocketAddr, LegReception)> {
        let polls = self.translators.iter_mut().map(ReportSource::poll);
        join_all(polls).await.concat()
    }

    /// Reports all, and then what changes. It returns `Ok` when the AS stops.
    async fn report(&mut self, mut connection: Connection) -> Result<(), Error> {
        let source = rand::random();
        let mut reported = ReportedState::default();
        let mut reported_at = None::<Instant>;
        for period in (0..PERIODS_PER_POLL).cycle() {
            let receptions = if period == 0 && !reported.is_empty() {
                self.receptions().await
            } else {
                Vec::new()
            };
            let asked = self.node.ask(move |node| {
                let news = reported.gather(node.server_mut(), &receptions);
                (reported, news)
            });
            let Some((returned, news)) = asked.await else { break };
            reported = returned;
            if !news.is_empty() || reported_at.is_none_or(|at| at.elapsed() >= HEARTBEAT) {
                let is_first = reported_at.replace(Instant::now()).is_none();
                for news in split(news) {
                    let report = Detections { source, is_first, news };
                    connection.send(Method::POST, "/v1/detections", &report).await?;
                }
                if std::mem::take(&mut self.has_failed) {
                    tracing::info!("the context server at {} answers again", self.client.address);
                }
            }
            if !reported.has_backlog() {
                sleep(PERIOD).await;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use context_server::model::Fact;

    use super::*;

    #[test]
    fn much_news_goes_in_order_in_reports_that_the_server_takes() {
        let ended = |n: usize| Detection {
            user: "alice".parse().unwrap(),
            fact: Fact::Ended(format!("{n:0200}").parse().unwrap()),
        };
        let news = || (0..12_000).map(ended).collect::<Vec<_>>();
        let reports = split(news());
        assert!(
            reports
                .iter()
                .all(|report| serde_json::to_vec(report).unwrap().len() < REPORT_LEN + 10_000)
        );
        let joined: Vec<_> = reports.into_iter().flatten().collect();
        assert_eq!(
            serde_json::to_string(&joined).unwrap(),
            serde_json::to_string(&news()).unwrap()
        );
        assert_eq!(split(Vec::new()).len(), 1);
    }
}
