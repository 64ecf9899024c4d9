//! Plain HTTP to a daemon on a namespace's loopback.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Context, Result};
use testbed::{Namespace, WAIT_TIMEOUT};

pub const AS: u16 = 8461;
pub const AGENT: u16 = 8460;
pub const CONTEXT: u16 = 8463;

/// Reads and writes on it fail rather than wait for good.
pub fn connect(host: &Namespace, port: u16) -> Result<TcpStream> {
    let stream = host.enter(|| Ok(TcpStream::connect(("127.0.0.1", port))?))?;
    stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
    stream.set_write_timeout(Some(WAIT_TIMEOUT))?;
    Ok(stream)
}

/// All that comes until the server closes the connection.
pub fn rest(mut stream: TcpStream) -> Result<String> {
    let mut response = String::new();
    stream.read_to_string(&mut response).context("the server has not closed the connection")?;
    Ok(response)
}

pub fn status(response: &str) -> &str {
    response.split(' ').nth(1).unwrap_or_default()
}

pub fn body(response: &str) -> &str {
    response.split_once("\r\n\r\n").unwrap_or_default().1
}

/// `head` is the method and the path, and `headers` are whole lines. Returns the whole response.
pub fn request(
    host: &Namespace,
    port: u16,
    head: &str,
    headers: &str,
    body: &str,
) -> Result<String> {
    let mut stream = connect(host, port)?;
    stream.write_all(
        format!("{head} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
            .as_bytes(),
    )?;
    rest(stream)
}

pub fn get(host: &Namespace, port: u16, path: &str) -> Result<String> {
    request(host, port, &format!("GET {path}"), "", "")
}

pub fn metric(host: &Namespace, port: u16, name: &str) -> Result<u64> {
    let page = get(host, port, "/metrics")?;
    assert!(page.contains("application/openmetrics-text") && page.ends_with("# EOF\n"), "{page}");
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    Ok(value.with_context(|| format!("no {name} in {page}"))?.parse()?)
}

pub fn health_is(host: &Namespace, port: u16, status: &str, text: &str) -> Result<bool> {
    get(host, port, "/healthz")
        .map(|response| response.split(' ').nth(1) == Some(status) && response.ends_with(text))
}
