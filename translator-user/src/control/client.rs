use std::{collections::VecDeque, io, net::SocketAddr, time::Duration};

use futures_util::StreamExt;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::codec::{FramedRead, LinesCodec};

use super::{
    Job, Request,
    handle::MAX_JOBS,
    message::{decode, encode},
};

/// For a connection, and for the next reply. Well within a SIP transaction.
const PATIENCE: Duration = Duration::from_secs(3);
/// Nobody waits for a delete, so it may wait this long for company. That saves both processes a wake-up.
const LINGER: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_secs(1);
/// A full reply to `list` fits.
const MAX_REPLY_LEN: usize = 8 << 20;

pub(super) async fn run(address: SocketAddr, mut jobs: mpsc::Receiver<Job>) {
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
        let outcome = match timeout(PATIENCE, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into()))
        {
            Ok(stream) => {
                if !std::mem::replace(&mut was_reachable, true) {
                    tracing::info!("the translator at {address} answers again");
                }
                converse(stream, &mut jobs, &mut open).await
            }
            Err(error) => Err(error),
        };
        let Err(error) = outcome else { return };
        if std::mem::take(&mut was_reachable) {
            tracing::warn!("cannot reach the translator at {address}: {error}");
        }
        // A lost delete would leak ports, so it waits for the next connection. The rest fail now.
        open.extend(std::iter::from_fn(|| jobs.try_recv().ok()));
        open.retain(|job| matches!(job.request, Request::Delete { .. }));
        open.truncate(MAX_JOBS);
    }
}

/// `open` holds the requests without a reply, oldest first. Ends well when all handles are gone.
async fn converse(stream: TcpStream, jobs: &mut mpsc::Receiver<Job>, open: &mut VecDeque<Job>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.into_split();
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_REPLY_LEN));
    let mut unsent: VecDeque<u8> = open.iter().flat_map(|job| encode(None, &job.request)).collect();
    let mut deadline = Instant::now() + PATIENCE;
    let (mut batch, mut lingers_until) = (Vec::new(), None);
    while !(jobs.is_closed() && jobs.is_empty() && open.is_empty()) {
        tokio::select! {
            biased;
            line = lines.next() => {
                let line = line.ok_or(io::ErrorKind::UnexpectedEof)?.map_err(io::Error::other)?;
                let reply = decode(&line).1.map_err(io::Error::other)?;
                open.pop_front().ok_or(io::ErrorKind::InvalidData)?.finish(reply);
                deadline = Instant::now() + PATIENCE;
            }
            written = writer.write(unsent.as_slices().0), if !unsent.is_empty() && lingers_until.is_none() => drop(unsent.drain(..written?)),
            _ = jobs.recv_many(&mut batch, 256), if open.len() < MAX_JOBS && !(jobs.is_closed() && jobs.is_empty()) => {
                if open.is_empty() {
                    deadline = Instant::now() + PATIENCE;
                }
                if !batch.iter().all(|job| matches!(job.request, Request::Delete { .. })) {
                    lingers_until = None;
                } else if unsent.is_empty() {
                    lingers_until = Some(Instant::now() + LINGER);
                }
                batch.iter().for_each(|job| unsent.extend(encode(None, &job.request)));
                open.extend(batch.drain(..));
            }
            () = sleep_until(lingers_until.unwrap_or(deadline)), if !open.is_empty() => {
                lingers_until.take().ok_or(io::ErrorKind::TimedOut)?;
            }
        }
    }
    Ok(())
}
