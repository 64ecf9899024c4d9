//! Tells a context server of sessions, registrations and quality. No call ever waits for it.

mod facts;

use std::{net::SocketAddr, time::Duration};

use context_server::{
    client::{Client, Connection, Error, Method},
    model::{Detection, Detections},
};
use facts::Facts;
use futures_util::future::join_all;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout},
};
use translator_user::{
    Handle,
    control::{LegReception, Reply, Request},
};

use crate::api::Query;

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

pub(crate) struct Detector {
    client: Client,
    queries: mpsc::Sender<Query>,
    /// Each with the serial number of its last report.
    translators: Vec<(SocketAddr, Handle, u64)>,
    has_failed: bool,
}

impl Detector {
    pub fn new(
        client: Client,
        queries: mpsc::Sender<Query>,
        translators: Vec<(SocketAddr, Handle)>,
    ) -> Self {
        let translators =
            translators.into_iter().map(|(address, handle)| (address, handle, 0)).collect();
        Self { client, queries, translators, has_failed: false }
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
            // What is touched meanwhile must not pile up, and all will be told anyway.
            let forget: Query = Box::new(|node| {
                drop((
                    node.server.b2bua_mut().take_touched(),
                    node.server.registrar_mut().take_touched(),
                ))
            });
            let _ = self.queries.send(forget).await;
            sleep(RETRY).await;
        }
    }

    async fn receptions(&mut self) -> Vec<(SocketAddr, LegReception)> {
        let polls = self.translators.iter_mut().map(async |(address, handle, after)| {
            let reply = timeout(
                PERIOD * PERIODS_PER_POLL,
                handle.call(Request::Receptions { after: *after }),
            )
            .await;
            let Ok(Ok(Reply::Receptions(news))) = reply else { return Vec::new() };
            *after = news.last().map_or(*after, |last| last.serial);
            news.into_iter().map(|entry| (*address, entry)).collect()
        });
        join_all(polls).await.concat()
    }

    /// Tells all, and then what changes. It ends well when the AS stops.
    async fn report(&mut self, mut connection: Connection) -> Result<(), Error> {
        let source = rand::random();
        let mut facts = Facts::default();
        let mut told_at = None::<Instant>;
        for period in (0..PERIODS_PER_POLL).cycle() {
            let receptions =
                if period == 0 && !facts.is_empty() { self.receptions().await } else { Vec::new() };
            let (sender, receiver) = oneshot::channel();
            let query: Query = Box::new(move |node| {
                let news = facts.gather(&mut node.server, &receptions);
                let _ = sender.send((facts, news));
            });
            let _ = self.queries.send(query).await;
            let Ok((returned, news)) = receiver.await else { break };
            facts = returned;
            if !news.is_empty() || told_at.is_none_or(|at| at.elapsed() >= HEARTBEAT) {
                let is_first = told_at.replace(Instant::now()).is_none();
                for news in split(news) {
                    connection
                        .send(
                            Method::POST,
                            "/v1/detections",
                            &Detections { source, is_first, news },
                        )
                        .await?;
                }
                if std::mem::take(&mut self.has_failed) {
                    tracing::info!("the context server at {} answers again", self.client.address);
                }
            }
            if !facts.has_backlog() {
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
