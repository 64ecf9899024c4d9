//! A running AS: the event loop around the server, and the order in which outputs leave.

use std::{net::SocketAddr, time::Duration};

use daemon_support::Supervisor;
use futures_util::FutureExt;
use sip_control::{
    b2bua::Happening,
    time::{Clock, Time, earliest},
    transport::{Event, Lookups, Sockets},
};
use tokio::sync::{mpsc, oneshot};
use translator_user::control::Drain;

use super::{
    backend::{self, Backend},
    batching::Batching,
    mih_socket::MihSocket,
    outputs::OutputQueue,
};
use crate::{
    cluster::Cluster,
    error::Error,
    history::CallHistory,
    pool::{self, Pool},
    server::{Config, Server},
};

/// How long a stopping AS waits for its BYEs to be answered, and then for its translators.
pub const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// The last write takes what would be due within this time, which is all that the journal defers.
const LAST_WRITE_HORIZON: Duration = Duration::from_secs(60);
/// So many inputs of each kind that are already there share one commit.
const BATCH: usize = 64;
/// Timers run this coarsely. SIP's shortest is ten times as long.
const TICK: Duration = Duration::from_millis(20);
const MAX_WAITING_QUERIES: usize = 64;

type Query = Box<dyn FnOnce(&mut Node) + Send>;

/// Lets other tasks reach the [`Node`], between two of its inputs.
#[derive(Clone)]
pub struct NodeHandle(mpsc::Sender<Query>);

impl NodeHandle {
    /// Runs `query` on the node's task. `None` when the AS is stopping.
    pub async fn ask<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        self.0.send(Box::new(move |node| drop(sender.send(query(node))))).await.ok()?;
        receiver.await.ok()
    }
}

/// The server with its sockets, its translators and its store. No peer learns from it what the
/// store does not know.
pub struct Node {
    clock: Clock,
    server: Server,
    sockets: Sockets,
    lookups: Lookups,
    mih: MihSocket,
    pool: Pool,
    backend: Backend,
    history: CallHistory,
    outputs: OutputQueue,
    queries: mpsc::Receiver<Query>,
}

impl Node {
    pub(super) fn new(
        clock: Clock,
        server: Server,
        sockets: Sockets,
        mih: MihSocket,
        pool: Pool,
        backend: Backend,
        history: CallHistory,
    ) -> (Self, NodeHandle) {
        let (sender, queries) = mpsc::channel(MAX_WAITING_QUERIES);
        let node = Self {
            clock,
            server,
            sockets,
            lookups: Lookups::default(),
            mih,
            pool,
            backend,
            history,
            outputs: OutputQueue::default(),
            queries,
        };
        (node, NodeHandle(sender))
    }

    pub fn clock(&self) -> Clock {
        self.clock
    }

    pub fn server(&self) -> &Server {
        &self.server
    }

    /// What a caller makes the server send is stored first, like any other output.
    pub fn server_mut(&mut self) -> &mut Server {
        &mut self.server
    }

    pub fn history(&self) -> &CallHistory {
        &self.history
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        self.backend.cluster()
    }

    /// Why changes are not being stored.
    pub fn store_fault(&self) -> Option<&str> {
        self.backend.fault()
    }

    /// False while another AS may be taking our calls.
    pub fn may_act(&self) -> bool {
        self.cluster().is_none_or(|cluster| cluster.may_act(self.clock.now()))
    }

    /// The operator has changed the drain mode of a translator.
    pub fn note_drain(&mut self, translator: SocketAddr, mode: Drain) {
        self.pool.note_drain(translator, mode);
    }

    /// Takes SIP on an address that the host has got since the start.
    pub fn listen_on(&mut self, address: SocketAddr) {
        match self.sockets.listen(address, None) {
            Ok(local) => {
                self.server.add_address(local);
                tracing::info!("SIP on {local} too");
            }
            Err(error) => tracing::warn!("{error}"),
        }
    }

    /// Serves until `stop`. Calls are then left in the store, or ended if there is none.
    ///
    /// # Errors
    ///
    /// When call records are lost.
    pub(super) async fn run(
        mut self,
        mut supervisor: Supervisor<Config>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let clock = self.clock;
        let mut stop = std::pin::pin!(stop);
        let mut stop_by = None;
        let mut next_tick = clock.now();
        let mut batching = Batching::default();
        let mut is_behind = false;
        while !stop_by.is_some_and(|deadline| self.has_hung_up(deadline)) {
            self.flush(false);
            if !is_behind && let Some(later) = batching.next_round(clock.now()) {
                clock.sleep_until(Some(later)).await;
            }
            // What is overdue may be waiting for the store, and must not make the loop spin.
            let deadline = earliest([self.poll_timeout(), stop_by])
                .map(|at| at.rounded_up(TICK).max(next_tick));
            tokio::select! {
                event = self.sockets.next() => self.handle_socket(event),
                Some(report) = self.pool.next_report() => self.handle_pool(report),
                Some(report) = self.backend.next_report() => self.handle_backend(report),
                () = clock.sleep_until(deadline) => {
                    next_tick = clock.now().rounded_up(TICK);
                    self.handle_timeout();
                }
                (query, answer) = self.lookups.next() => {
                    self.server.b2bua_mut().handle_answer(clock.now(), query, answer);
                }
                (from, bytes) = self.mih.next() => {
                    self.server.handle_mih(clock.now(), from, &bytes);
                }
                Some(query) = self.queries.recv() => query(&mut self),
                Some(config) = supervisor.next_reload() => self.server.reload(config),
                () = &mut stop, if stop_by.is_none() => {
                    if self.backend.is_persistent() {
                        break;
                    }
                    self.server.hang_up_all(clock.now());
                    stop_by = Some(clock.now() + STOP_TIMEOUT);
                }
            }
            is_behind = (1..BATCH).all(|_| self.handle_waiting_inputs());
        }
        self.shut_down().await
    }

    fn has_hung_up(&self, deadline: Time) -> bool {
        self.server.b2bua().call_count() == 0 || self.clock.now() >= deadline
    }

    /// Handles one input of each kind that is there already. False if there was none.
    fn handle_waiting_inputs(&mut self) -> bool {
        let mut has_input = false;
        if let Some(report) = self.pool.try_next_report() {
            self.handle_pool(report);
            has_input = true;
        }
        if let Some(report) = self.backend.next_report().now_or_never().flatten() {
            self.handle_backend(report);
            has_input = true;
        }
        if let Some(event) = self.sockets.next().now_or_never() {
            self.handle_socket(event);
            has_input = true;
        }
        if let Some((from, bytes)) = self.mih.next().now_or_never() {
            self.server.handle_mih(self.clock.now(), from, &bytes);
            has_input = true;
        }
        if let Ok(query) = self.queries.try_recv() {
            query(self);
            has_input = true;
        }
        has_input
    }

    /// The pool's polls wake it once a second, which also retries a store that has failed.
    fn poll_timeout(&self) -> Option<Time> {
        let earliest = earliest([
            self.server.poll_timeout(),
            self.pool.poll_timeout(),
            self.cluster().and_then(Cluster::poll_timeout),
            self.history.poll_timeout(),
        ]);
        earliest.filter(|_| self.may_act())
    }

    fn handle_timeout(&mut self) {
        if !self.may_act() {
            return;
        }
        let now = self.clock.now();
        self.server.handle_timeout(now);
        self.pool.handle_timeout(now, self.server.b2bua_mut());
        self.backend.handle_timeout(now, &mut self.server);
    }

    fn handle_socket(&mut self, event: Event) {
        let now = self.clock.now();
        match event {
            _ if !self.may_act() => {}
            Event::Received(packet) => {
                self.server.set_backlog(self.sockets.backlog());
                self.backend.handle_packet(now, packet, &mut self.server);
            }
            Event::Unreachable(flow) => self.server.handle_unreachable(now, &flow),
            Event::Closed(_) => {}
        }
    }

    fn handle_pool(&mut self, report: pool::Report) {
        self.pool.handle_report(self.clock.now(), report, self.server.b2bua_mut());
    }

    fn handle_backend(&mut self, report: backend::Report) {
        if report.is_of_replacement() {
            self.outputs = OutputQueue::default();
        }
        self.backend.handle_report(self.clock.now(), report, &mut self.server);
    }

    /// Sends what the last commit has made safe, and starts the next. With `is_last`, no change is
    /// deferred.
    fn flush(&mut self, is_last: bool) {
        let now = self.clock.now();
        self.record_events(now, is_last);
        if !self.may_act() {
            return;
        }
        self.collect_outputs(now);
        if self.backend.is_writing() {
            return;
        }
        self.send_committed();
        // Under load each commit is followed by the next, so these cannot wait for a pause.
        while let Some((to, bytes)) = self.server.poll_mih() {
            self.mih.send(to, &bytes);
        }
        let horizon = if is_last { now + LAST_WRITE_HORIZON } else { now };
        self.backend.write(now, horizon, &mut self.server, &mut self.history);
        if !self.backend.is_writing() {
            self.send_committed();
        }
    }

    fn record_events(&mut self, now: Time, is_last: bool) {
        while let Some(event) = self.server.b2bua_mut().poll_event() {
            if matches!(event.happening, Happening::Ended { .. }) {
                self.backend.note_ended(now, event.session);
            }
            self.history.note(event);
        }
        self.history.write_records(now, is_last);
    }

    /// Takes all that the server wants done. What need not wait for a commit starts at once.
    fn collect_outputs(&mut self, now: Time) {
        while let Some(query) = self.server.b2bua_mut().poll_query() {
            self.lookups.start(query);
        }
        self.backend.share_buffering(now, &mut self.server);
        while let Some(request) = self.server.b2bua_mut().poll_media_request() {
            if let Some(request) = self.outputs.push_media(request) {
                self.pool.send(request);
            }
        }
        while let Some(packet) = self.server.poll_transmit() {
            self.outputs.push_packet(packet);
        }
    }

    fn send_committed(&mut self) {
        let outputs = self.outputs.advance();
        outputs.packets.into_iter().for_each(|packet| self.sockets.send(packet));
        outputs.deletions.into_iter().for_each(|request| self.pool.send(request));
    }

    /// Writes all that is left, so that the next run or another AS can go on with the calls.
    async fn shut_down(mut self) -> Result<(), Error> {
        loop {
            self.flush(true);
            match &self.backend {
                Backend::Local(store) if store.is_busy() => {}
                Backend::Local(_) if self.server.b2bua().has_changes() => continue,
                Backend::Cluster(cluster)
                    if cluster.has_more_to_write(&self.server) && self.may_act() => {}
                _ => break,
            }
            let Some(report) = self.backend.next_report().await else { break };
            self.handle_backend(report);
        }
        let has_store = self.backend.keeps_call_records();
        self.backend.close().await;
        self.history.close(has_store)
    }
}
