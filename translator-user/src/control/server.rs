use std::{io, net::SocketAddr};

use axum::serve::Listener as _;
use futures_util::{StreamExt, future::join_all};
use tokio::{io::AsyncWriteExt, net::TcpListener, task::JoinSet};
use tokio_util::codec::{FramedRead, LinesCodec};

use super::{
    ErrorCode, ExtendedReply, ExtendedRequest, Failure, Handle, MAX_LINE_LEN, Refusal, Reply, Request, message::encode,
};
use crate::{
    Error,
    gate::{Connection, Gate, Listener},
};

/// Requests that have arrived together are answered together, up to this many.
const BATCH: usize = 64;

pub async fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })
}

/// Serves the control protocol to whoever connects, until it is dropped.
pub async fn serve(listener: TcpListener, translator: Handle) {
    serve_behind(Gate::default(), listener, translator).await;
}

pub async fn serve_behind(gate: Gate, listener: TcpListener, translator: Handle) {
    let (mut listener, mut connections) = (Listener::new(listener, &gate), JoinSet::new());
    loop {
        let (connection, _) = listener.accept().await;
        while connections.try_join_next().is_some() {}
        connections.spawn(converse(connection, gate.clone(), translator.clone()));
    }
}

/// A web page can make a browser post lines of its choice to a loopback port.
fn is_http(line: &str) -> bool {
    line.ends_with(" HTTP/1.1") || line.ends_with(" HTTP/1.0")
}

async fn converse(connection: Connection, gate: Gate, translator: Handle) -> io::Result<()> {
    let (visitor, mut is_admitted, mut is_over) = (connection.visitor.clone(), false, false);
    if !gate.has_token() {
        visitor.admit();
    }
    let (reader, mut writer) = tokio::io::split(connection);
    let mut batches = FramedRead::new(reader, LinesCodec::new_with_max_length(MAX_LINE_LEN)).ready_chunks(BATCH);
    while !is_over && let Some(lines) = batches.next().await {
        let mut replies = Vec::new();
        for line in lines.into_iter().filter(|line| !line.as_ref().is_ok_and(|line| line.trim().is_empty())) {
            is_over = line.as_ref().map_or(true, |line| is_http(line));
            let (id, mut request) =
                line.map_or_else(|_| (None, Err(unreadable())), |line| ExtendedRequest::decode(&line));
            if !is_admitted {
                let token = match request.as_ref().ok().and_then(ExtendedRequest::basic) {
                    Some(Request::Hello { token }) => Some(token.reveal()),
                    _ => None,
                };
                match gate.check(visitor.address, token) {
                    Ok(()) => visitor.admit(),
                    Err(denial) => (request, is_over) = (Err(ErrorCode::Unauthorized.because(denial)), true),
                }
                is_admitted = !is_over;
            }
            let call = request.map(|request| translator.call_extended(request));
            replies.push(async move {
                let outcome = match call {
                    Ok(call) => call.await.map_err(|failure| match failure {
                        Failure::Refused(refusal) => refusal,
                        Failure::Unreachable => ErrorCode::Other.because("the translator is stopping"),
                    }),
                    Err(refusal) => Err(refusal),
                };
                encode(id.as_ref(), &outcome.unwrap_or_else(|refusal| ExtendedReply::Basic(Reply::Error(refusal))))
            });
            if is_over {
                break;
            }
        }
        writer.write_all(&join_all(replies).await.concat()).await?;
        writer.flush().await?;
    }
    Ok(())
}

fn unreadable() -> Refusal {
    ErrorCode::BadRequest.because(format_args!("a request must be UTF-8 of at most {MAX_LINE_LEN} bytes"))
}
