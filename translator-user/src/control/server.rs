//! Serves the control protocol.

use std::{io, sync::Arc};

use bytes::BytesMut;
use daemon_support::{
    auth::{AccessControl, Denial},
    limits::{CLIENT_TIMEOUT, SMALL_LEN, byte_quota},
    listener::Connection,
    quota::ByteQuota,
};
use futures_util::future::join_all;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    sync::Mutex,
    time::{Instant, timeout_at},
};
use tokio_util::codec::{Decoder, LinesCodec};

use super::{
    extended::{ExtendedReply, ExtendedRequest},
    handle::Handle,
    job::Failure,
    message::{ErrorCode, MAX_LINE_LEN, Refusal, Reply, Request, encode},
};

/// Requests that have arrived together are answered together, up to this many.
const BATCH: usize = 64;
/// Most bytes that are read at once. A batch takes only what has been read.
const READ_LEN: usize = 16 << 10;

/// Serves the control protocol to whoever connects, until it is dropped.
pub async fn serve(listener: TcpListener, translator: Handle) {
    serve_behind(AccessControl::default(), listener, translator).await;
}

/// As [`serve`], for the clients that `access` admits.
pub async fn serve_behind(access: AccessControl, listener: TcpListener, translator: Handle) {
    let server = Arc::new(Server {
        access: access.clone(),
        translator,
        quota: byte_quota(),
        listing: Mutex::new(()),
    });
    access
        .accept_all(listener, move |connection| async move {
            let mut conversation = Conversation::new(server, connection);
            match conversation.run().await {
                Ok(()) => conversation.connection.close().await,
                Err(error) => {
                    let peer = conversation.connection.client().peer;
                    tracing::debug!(%peer, %error, "connection closed");
                }
            }
        })
        .await;
}

struct Server {
    access: AccessControl,
    translator: Handle,
    quota: ByteQuota,
    /// Long replies are made one at a time, so that they neither pile up nor keep buffered packets
    /// waiting.
    listing: Mutex<()>,
}

/// One line of a client.
struct Question {
    id: Option<Value>,
    request: Result<ExtendedRequest, Refusal>,
}

impl Question {
    fn is_listing(&self) -> bool {
        self.request.as_ref().is_ok_and(ExtendedRequest::is_listing)
    }

    /// The request is queued at once, so requests keep their order.
    fn ask(self, translator: &Handle) -> impl Future<Output = Vec<u8>> + use<> {
        let call = self.request.map(|request| translator.call_extended(request));
        async move {
            let outcome = match call {
                Ok(call) => call.await.map_err(|failure| match failure {
                    Failure::Refused(refusal) => refusal,
                    Failure::Unreachable => ErrorCode::Other.because("the translator is stopping"),
                }),
                Err(refusal) => Err(refusal),
            };
            encode(
                self.id.as_ref(),
                &outcome.unwrap_or_else(|refusal| ExtendedReply::Basic(Reply::Error(refusal))),
            )
        }
    }
}

/// A web page can make a browser post lines of its choice to a loopback port.
fn is_http(line: &str) -> bool {
    line.ends_with(" HTTP/1.1") || line.ends_with(" HTTP/1.0")
}

struct Conversation {
    server: Arc<Server>,
    connection: Connection,
    unread: BytesMut,
    lines: LinesCodec,
    is_admitted: bool,
    /// When the token, or the rest of a line that has begun, must have arrived.
    due: Option<Instant>,
    has_ended_input: bool,
    is_over: bool,
}

impl Conversation {
    fn new(server: Arc<Server>, connection: Connection) -> Self {
        let is_admitted = !server.access.has_token();
        Self {
            server,
            connection,
            unread: BytesMut::new(),
            lines: LinesCodec::new_with_max_length(MAX_LINE_LEN),
            is_admitted,
            due: (!is_admitted).then(|| Instant::now() + CLIENT_TIMEOUT),
            has_ended_input: false,
            is_over: false,
        }
    }

    async fn run(&mut self) -> io::Result<()> {
        let client = self.connection.client();
        let verdict = match client.is_excess {
            true => Err(Denial::TooManyConnections),
            false => self.server.access.check_user(client).await,
        };
        if let Err(denial) = verdict {
            // This is the code on which clients give up the connection, and log the cause.
            return self
                .write(&encode(None, &Reply::Error(ErrorCode::Unauthorized.because(denial))))
                .await;
        }
        while !self.is_over {
            let mut replies = Vec::new();
            let mut listing = None;
            while replies.len() < BATCH
                && listing.is_none()
                && let Some(question) = self.next_question()
            {
                if question.is_listing() {
                    listing = Some(question);
                } else {
                    replies.push(question.ask(&self.server.translator));
                }
            }
            if !replies.is_empty() {
                self.write(&join_all(replies).await.concat()).await?;
            } else if listing.is_none() {
                self.read().await?;
            }
            if let Some(question) = listing {
                self.list(question).await?;
            }
        }
        Ok(())
    }

    async fn read(&mut self) -> io::Result<()> {
        if self.has_ended_input {
            self.is_over = true;
            return Ok(());
        }
        if !self.unread.is_empty() {
            self.due.get_or_insert(Instant::now() + CLIENT_TIMEOUT);
        }
        self.unread.reserve(READ_LEN);
        let mut limited = (&mut self.connection).take(READ_LEN as u64);
        let read = limited.read_buf(&mut self.unread);
        let length = match self.due {
            Some(due) => timeout_at(due, read).await??,
            None => read.await?,
        };
        self.has_ended_input = length == 0;
        Ok(())
    }

    async fn write(&mut self, replies: &[u8]) -> io::Result<()> {
        self.connection.write_all(replies).await?;
        self.connection.flush().await
    }

    async fn list(&mut self, question: Question) -> io::Result<()> {
        let id = question.id.clone();
        let turn = self.server.listing.lock().await;
        let mut reply = question.ask(&self.server.translator).await;
        drop(turn);
        let mut share = self.server.quota.share(self.connection.client().peer.ip());
        if reply.len() > SMALL_LEN && !share.grow(reply.len()) {
            drop(share);
            reply =
                encode(id.as_ref(), &Reply::Error(ErrorCode::Other.because(Denial::TooManyBytes)));
        }
        self.write(&reply).await
    }

    /// The next of the lines that have been read.
    fn next_question(&mut self) -> Option<Question> {
        while !self.is_over {
            let line = match self.has_ended_input {
                true => self.lines.decode_eof(&mut self.unread),
                false => self.lines.decode(&mut self.unread),
            };
            let Ok(line) = line.transpose()? else {
                self.is_over = true;
                let cause = format!("a request must be UTF-8 of at most {MAX_LINE_LEN} bytes");
                return Some(Question {
                    id: None,
                    request: Err(ErrorCode::BadRequest.because(cause)),
                });
            };
            let question = (!line.trim().is_empty()).then(|| self.admit(&line));
            if self.is_admitted {
                self.due = None;
            }
            if question.is_some() {
                return question;
            }
        }
        None
    }

    fn admit(&mut self, line: &str) -> Question {
        self.is_over = is_http(line);
        let (id, request) = ExtendedRequest::decode(line);
        if !self.is_admitted {
            let token = match request.as_ref().ok().and_then(ExtendedRequest::basic) {
                Some(Request::Hello { token }) => Some(token.reveal()),
                _ => None,
            };
            if let Err(denial) =
                self.server.access.check_token(self.connection.client().peer.ip(), token)
            {
                self.is_over = true;
                return Question { id, request: Err(ErrorCode::Unauthorized.because(denial)) };
            }
            self.is_admitted = true;
        }
        Question { id, request }
    }
}
