use std::{io, net::SocketAddr, time::Duration};

use futures_util::{StreamExt, future::join_all};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::codec::{FramedRead, LinesCodec};

use super::{
    ErrorCode, Failure, Handle, MAX_LINE_LEN, Reply,
    message::{decode, encode},
};
use crate::Error;

/// Most control connections.
pub const MAX_CONNECTIONS: usize = 256;
/// Requests that have arrived together are answered together, up to this many.
const BATCH: usize = 64;

pub async fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })
}

/// Serves the control protocol until it is dropped.
pub async fn serve(listener: TcpListener, translator: Handle) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((_, peer)) if connections.len() >= MAX_CONNECTIONS => {
                tracing::warn!(%peer, "refused a control connection: {MAX_CONNECTIONS} are open");
            }
            Ok((stream, _)) => drop(connections.spawn(converse(stream, translator.clone()))),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a control connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(stream: TcpStream, translator: Handle) -> io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_keepalive(true)?;
    let (reader, mut writer) = stream.into_split();
    let mut batches = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_LINE_LEN)).ready_chunks(BATCH);
    while let Some(lines) = batches.next().await {
        let is_broken = lines.iter().any(Result::is_err);
        let lines = lines.into_iter().filter(|line| !line.as_ref().is_ok_and(|line| line.trim().is_empty()));
        let replies = lines.map(|line| {
            let unreadable = || {
                ErrorCode::BadRequest.because(format_args!("a request must be UTF-8 of at most {MAX_LINE_LEN} bytes"))
            };
            let (id, request) = line.map_or_else(|_| (None, Err(unreadable())), |line| decode(&line));
            let call = request.map(|request| translator.call(request));
            async move {
                let reply = match call {
                    Ok(call) => call.await.unwrap_or_else(|failure| match failure {
                        Failure::Refused(refusal) => Reply::Error(refusal),
                        Failure::Unreachable => Reply::Error(ErrorCode::Other.because("the translator is stopping")),
                    }),
                    Err(refusal) => Reply::Error(refusal),
                };
                encode(id.as_ref(), &reply)
            }
        });
        writer.write_all(&join_all(replies).await.concat()).await?;
        if is_broken {
            break;
        }
    }
    Ok(())
}
