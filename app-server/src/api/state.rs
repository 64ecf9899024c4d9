//! What every operation of the API works with: the node, and the translators.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::http::StatusCode;
use futures_util::future::join_all;
use sip_control::media::BindingId;
use tokio::{sync::Mutex, time::timeout};
use translator_user::{
    Handle,
    control::{self, BindingInfo, ErrorCode, Reply, Request, Stats},
};

use super::{
    failure::{Failure, Outcome},
    model::TranslatorStatus,
};
use crate::daemon::node::{Node, NodeHandle};

/// How long a translator may take to give its figures, before what the pool's last poll found
/// stands in.
const STATS_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Api {
    node: NodeHandle,
    translators: Arc<[(SocketAddr, Handle)]>,
    /// Listings are made one at a time, so that they neither pile up in memory nor keep SIP and
    /// health checks waiting.
    listing: Arc<Mutex<()>>,
}

impl Api {
    pub fn new(node: NodeHandle, translators: Vec<(SocketAddr, Handle)>) -> Self {
        Self { node, translators: translators.into(), listing: Arc::default() }
    }

    /// Runs `query` on the task that owns the server.
    pub async fn ask<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Outcome<T> {
        let answer = self.node.ask(query).await;
        answer.ok_or_else(|| Failure::new(StatusCode::SERVICE_UNAVAILABLE, "the AS is stopping"))
    }

    pub async fn ask_for_listing<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Node) -> T + Send + 'static,
    ) -> Outcome<T> {
        let _turn = self.listing.lock().await;
        self.ask(query).await
    }

    fn translator(&self, address: SocketAddr) -> Outcome<&Handle> {
        let found =
            self.translators.iter().find(|(known, _)| *known == address).map(|(_, handle)| handle);
        found.ok_or_else(|| {
            Failure::new(
                StatusCode::NOT_FOUND,
                format_args!("{address} is no translator of this AS"),
            )
        })
    }

    pub async fn call(&self, translator: SocketAddr, request: Request) -> Outcome<Reply> {
        self.translator(translator)?.call(request).await.map_err(|failure| {
            let status = match &failure {
                control::Failure::Unreachable => StatusCode::BAD_GATEWAY,
                control::Failure::Refused(refusal) => match refusal.code {
                    ErrorCode::UnknownBinding => StatusCode::NOT_FOUND,
                    ErrorCode::BadRequest | ErrorCode::UnsupportedFamily => StatusCode::BAD_REQUEST,
                    _ => StatusCode::CONFLICT,
                },
            };
            Failure::new(status, format_args!("{translator}: {failure}"))
        })
    }

    /// All translators, or the one that is named.
    pub fn translators(&self, only: Option<SocketAddr>) -> Outcome<Vec<SocketAddr>> {
        match only {
            Some(address) => self.translator(address).map(|_| vec![address]),
            None => Ok(self.translators.iter().map(|(address, _)| *address).collect()),
        }
    }

    pub async fn read_binding(
        &self,
        translator: SocketAddr,
        binding: BindingId,
    ) -> Outcome<BindingInfo> {
        let reply = self.call(translator, Request::Get { binding }).await?;
        if let Reply::Binding(info) = reply { Ok(*info) } else { Err(Failure::unexpected_reply()) }
    }

    pub async fn translator_status(&self, address: SocketAddr) -> TranslatorStatus {
        let stats = match timeout(STATS_TIMEOUT, self.call(address, Request::Stats {})).await {
            Ok(Ok(Reply::Stats(stats))) => Some(stats),
            Ok(_) => None,
            Err(_) => self.polled_stats(address).await,
        };
        TranslatorStatus { address, stats }
    }

    async fn polled_stats(&self, address: SocketAddr) -> Option<Stats> {
        self.ask(move |node| node.pool().polled_stats(address).cloned()).await.ok()?
    }

    pub async fn translator_statuses(&self) -> Vec<TranslatorStatus> {
        join_all(self.translators.iter().map(|(address, _)| self.translator_status(*address))).await
    }
}
