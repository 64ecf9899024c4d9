//! Reads the body of a response, whole or line by line, within a limit.

use std::{error::Error, io, iter, time::Duration};

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

/// Why a body, or a line of it, cannot be had.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// It is longer than this limit.
    #[error("it is larger than {0} bytes")]
    TooLong(usize),
    /// The connection has failed, or has been silent for too long.
    #[error(transparent)]
    Connection(#[from] io::Error),
}

impl From<BodyError> for io::Error {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Connection(error) => error,
            BodyError::TooLong(_) => Self::other(error),
        }
    }
}

/// The next piece of a body, or `None` at its end. An error keeps the kind of the socket's.
async fn next_data<B>(body: &mut B) -> io::Result<Option<Bytes>>
where
    B: Body<Data = Bytes, Error: Error + Send + Sync + 'static> + Unpin,
{
    let frame = body.frame().await.transpose().map_err(|error| {
        let kind = iter::successors(error.source(), |&cause| cause.source())
            .find_map(|cause| cause.downcast_ref::<io::Error>())
            .map_or(io::ErrorKind::Other, io::Error::kind);
        io::Error::new(kind, error)
    })?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

/// Reads all of a body.
///
/// # Errors
///
/// When it has more than `max_len` bytes, or the connection fails.
pub async fn read_body(mut body: Incoming, max_len: usize) -> Result<Bytes, BodyError> {
    let mut whole = Vec::new();
    while let Some(data) = next_data(&mut body).await? {
        if whole.len() + data.len() > max_len {
            return Err(BodyError::TooLong(max_len));
        }
        whole.extend_from_slice(&data);
    }
    Ok(whole.into())
}

/// The lines of a body without end. Blank ones are keep-alives.
pub struct Lines<B = Incoming> {
    body: B,
    unread: BytesMut,
    /// So many bytes of `unread` are known to hold no line feed.
    searched: usize,
    max_len: usize,
    idle_timeout: Duration,
}

impl<B> Lines<B>
where
    B: Body<Data = Bytes, Error: Error + Send + Sync + 'static> + Unpin,
{
    /// Takes lines of up to `max_len` bytes, from a server that sends something within each
    /// `idle_timeout`.
    pub fn new(body: B, max_len: usize, idle_timeout: Duration) -> Self {
        Self { body, unread: BytesMut::new(), searched: 0, max_len, idle_timeout }
    }

    /// The next line that is not blank, with its line feed, or `None` at the end. Cancel safe.
    ///
    /// # Errors
    ///
    /// When a line is too long, or the connection fails or is silent.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        while let Some(line) = self.next_with_blanks().await? {
            if !line.trim_ascii().is_empty() {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    async fn next_with_blanks(&mut self) -> Result<Option<Bytes>, BodyError> {
        loop {
            let end = self.unread[self.searched..].iter().position(|byte| *byte == b'\n');
            let length = end.map_or(self.unread.len(), |end| self.searched + end + 1);
            if length > self.max_len {
                return Err(BodyError::TooLong(self.max_len));
            }
            if end.is_some() {
                return Ok(Some(self.take(length)));
            }
            self.searched = length;
            let data = timeout(self.idle_timeout, next_data(&mut self.body)).await;
            match data.map_err(io::Error::from)?? {
                Some(data) => self.unread.extend_from_slice(&data),
                None => return Ok((length > 0).then(|| self.take(length))),
            }
        }
    }

    fn take(&mut self, length: usize) -> Bytes {
        self.searched = 0;
        self.unread.split_to(length).freeze()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};

    use super::*;

    /// A body that sends `pieces`, and then nothing more.
    fn lines(pieces: &'static [&str]) -> Lines<axum::body::Body> {
        let sent = stream::iter(pieces).map(|piece| Ok::<_, io::Error>(*piece));
        let body = axum::body::Body::from_stream(sent.chain(stream::pending()));
        Lines::new(body, 8, Duration::from_millis(1))
    }

    #[tokio::test]
    async fn lines_are_joined_across_pieces_and_keep_alives_are_skipped() {
        let mut lines = lines(&["\no", "ne\n \ntw", "o\n"]);
        assert_eq!(lines.next().await.unwrap().unwrap(), "one\n");
        assert_eq!(lines.next().await.unwrap().unwrap(), "two\n");
        let silence = io::Error::from(lines.next().await.unwrap_err());
        assert_eq!(silence.kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_line_is_refused_as_soon_as_it_is_too_long() {
        assert!(matches!(lines(&["12345", "6789"]).next().await, Err(BodyError::TooLong(8))));
    }
}
