//! Plain HTTP to a daemon on a namespace's loopback.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Context, Result};
use testbed::Namespace;

pub const AS: u16 = 8461;
pub const AGENT: u16 = 8460;

/// `head` is the method and the path, and `headers` are whole lines. Returns the whole response.
pub fn request(host: &Namespace, port: u16, head: &str, headers: &str, body: &str) -> Result<String> {
    let (mut stream, mut response) = (host.enter(|| Ok(TcpStream::connect(("127.0.0.1", port))?))?, String::new());
    stream.write_all(format!("{head} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
    stream.read_to_string(&mut response)?;
    Ok(response)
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
    get(host, port, "/healthz").map(|response| response.split(' ').nth(1) == Some(status) && response.ends_with(text))
}
