//! The client of the control protocol: one connection, with many requests on their way at once.

use std::{collections::VecDeque, io, net::SocketAddr, time::Duration};

use daemon_support::{auth::Token, listener::Stream, tls::Tls};
use futures_util::{SinkExt, StreamExt};
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::codec::{Framed, FramedRead, LinesCodec, LinesCodecError};
use trim_core::address::Host;

use super::{
    extended::{ExtendedReply, ExtendedRequest, Feature},
    job::{Job, MAX_JOBS},
    message::{ErrorCode, Reply, Request, decode, encode},
};

/// For a connection, and for the next reply. Well within a SIP transaction.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// Nobody waits for a delete, so it may wait this long for company. That saves both processes a
/// wake-up.
const LINGER: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_secs(1);
/// A full reply to `list` fits.
const MAX_REPLY_LEN: usize = 8 << 20;
const TLS_ALERT: char = '\x15';

/// What a client needs to be admitted by a translator.
#[derive(Clone, Default)]
pub struct Credentials {
    /// The token that the translator was started with, if it has one.
    pub token: Option<Token>,
    /// The settings for TLS, if the translator wants it. Its certificate must name its address.
    pub tls: Option<Tls>,
}

struct Connection {
    stream: Box<dyn Stream>,
    /// Asked anew for each connection, since the translator may have been replaced by another
    /// release.
    features: Vec<Feature>,
}

async fn connect(address: SocketAddr, credentials: &Credentials) -> io::Result<Connection> {
    let plain = TcpStream::connect(address).await?;
    plain.set_nodelay(true)?;
    let stream: Box<dyn Stream> = match &credentials.tls {
        Some(tls) => Box::new(tls.connect(&Host::Ip(address.ip()), plain).await?),
        None => Box::new(plain),
    };
    let mut lines = Framed::new(stream, LinesCodec::new_with_max_length(MAX_REPLY_LEN));
    if let Some(token) = credentials.token.clone() {
        ask(&mut lines, Request::Hello { token }.into()).await?;
    }
    let features = match ask(&mut lines, ExtendedRequest::Features {}).await? {
        ExtendedReply::Features(features) => features,
        // The first release refuses the question.
        _ => Vec::new(),
    };
    Ok(Connection { stream: lines.into_inner(), features })
}

async fn ask(
    lines: &mut Framed<Box<dyn Stream>, LinesCodec>,
    request: ExtendedRequest,
) -> io::Result<ExtendedReply> {
    lines
        .send(String::from_utf8_lossy(&encode(None, &request)).trim_end())
        .await
        .map_err(io::Error::other)?;
    read_reply(lines.next().await)
}

fn encode_for(features: &[Feature], job: &Job) -> Vec<u8> {
    match job.request.fallback(features) {
        Some(fallback) => encode(None, &fallback),
        None => encode(None, &job.request),
    }
}

fn read_reply(line: Option<Result<String, LinesCodecError>>) -> io::Result<ExtendedReply> {
    let line = line.ok_or(io::ErrorKind::UnexpectedEof)?.map_err(io::Error::other)?;
    match decode(&line).1 {
        Ok(ExtendedReply::Basic(Reply::Error(refusal)))
            if refusal.code == ErrorCode::Unauthorized =>
        {
            Err(io::Error::other(refusal))
        }
        Ok(reply) => Ok(reply),
        Err(_) if line.starts_with(TLS_ALERT) => Err(io::Error::other("it wants TLS")),
        Err(refusal) => Err(io::Error::other(refusal)),
    }
}

pub(super) async fn run(
    address: SocketAddr,
    credentials: Credentials,
    mut jobs: mpsc::Receiver<Job>,
) {
    let mut open: VecDeque<Job> = VecDeque::new();
    let mut was_reachable = true;
    loop {
        tokio::select! {
            job = jobs.recv() => match job {
                Some(job) => open.push_back(job),
                None => return,
            },
            () = sleep(RETRY), if !open.is_empty() => {}
        }
        let outcome = match timeout(REPLY_TIMEOUT, connect(address, &credentials)).await {
            Ok(Ok(connection)) => {
                let note_reply = || {
                    if !std::mem::replace(&mut was_reachable, true) {
                        tracing::info!("the translator at {address} answers again");
                    }
                };
                converse(connection, &mut jobs, &mut open, note_reply).await
            }
            Ok(Err(error)) => Err(error),
            Err(late) => Err(late.into()),
        };
        let Err(error) = outcome else { return };
        if std::mem::take(&mut was_reachable) {
            tracing::warn!("cannot reach the translator at {address}: {error}");
        }
        // A lost delete would leak ports, so it waits for the next connection. The rest fail now.
        open.extend(std::iter::from_fn(|| jobs.try_recv().ok()));
        open.retain(Job::is_delete);
        open.truncate(MAX_JOBS);
    }
}

/// `open` holds the requests without a reply, oldest first. Ends well when all handles are gone.
async fn converse(
    Connection { stream, features }: Connection,
    jobs: &mut mpsc::Receiver<Job>,
    open: &mut VecDeque<Job>,
    mut note_reply: impl FnMut(),
) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_REPLY_LEN));
    let mut unsent: VecDeque<u8> = open.iter().flat_map(|job| encode_for(&features, job)).collect();
    let mut deadline = Instant::now() + REPLY_TIMEOUT;
    let mut batch = Vec::new();
    let mut lingers_until = None;
    let mut is_flushed = true;
    while !(jobs.is_closed() && jobs.is_empty() && open.is_empty()) {
        let takes_jobs = open.len() < MAX_JOBS && !(jobs.is_closed() && jobs.is_empty());
        tokio::select! {
            biased;
            line = lines.next() => {
                let reply = read_reply(line)?;
                note_reply();
                open.pop_front().ok_or(io::ErrorKind::InvalidData)?.finish(reply);
                deadline = Instant::now() + REPLY_TIMEOUT;
            }
            // TLS may keep back what it has taken.
            written = async {
                if unsent.is_empty() {
                    writer.flush().await.map(|()| 0)
                } else {
                    writer.write(unsent.as_slices().0).await
                }
            }, if !(unsent.is_empty() && is_flushed) && lingers_until.is_none() => {
                is_flushed = unsent.is_empty();
                unsent.drain(..written?);
            }
            _ = jobs.recv_many(&mut batch, 256), if takes_jobs => {
                if open.is_empty() {
                    deadline = Instant::now() + REPLY_TIMEOUT;
                }
                if !batch.iter().all(Job::is_delete) {
                    lingers_until = None;
                } else if unsent.is_empty() {
                    lingers_until = Some(Instant::now() + LINGER);
                }
                batch.iter().for_each(|job| unsent.extend(encode_for(&features, job)));
                open.extend(batch.drain(..));
            }
            () = sleep_until(lingers_until.unwrap_or(deadline)), if !open.is_empty() => {
                lingers_until.take().ok_or(io::ErrorKind::TimedOut)?;
            }
        }
    }
    Ok(())
}
