//! More new calls than a server can take, from a caller that is far cheaper to run than the server.

use std::{
    net::{SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::Result;

use crate::{
    Host,
    phone::{audio, description},
    rtp::enlarge_buffer,
};

/// After this much silence, no more responses are expected.
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(700);

/// It calls itself through the server, and answers that it is busy.
pub struct Flood {
    socket: UdpSocket,
    own: SocketAddr,
    offer: String,
    pub sent: u64,
    /// Calls that the server passed on.
    pub served: u64,
    /// Calls that it answered with 503 and Retry-After.
    pub turned_away: u64,
    is_answered: Vec<bool>,
}

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default()
}

impl Flood {
    /// The server must trust the host.
    pub fn new(host: &Host, server: SocketAddr) -> Result<Self> {
        let socket = host.namespace.udp((host.port.ipv4, 0))?;
        socket.connect(server)?;
        socket.set_nonblocking(true)?;
        enlarge_buffer(&socket)?;
        let offer =
            String::from_utf8(description(host.port.ipv4, &[audio(4000)])?.bytes().to_vec())?;
        Ok(Self {
            own: socket.local_addr()?,
            socket,
            offer,
            sent: 0,
            served: 0,
            turned_away: 0,
            is_answered: Vec::new(),
        })
    }

    /// Sends `rate` INVITEs a second for `duration`, each once.
    pub fn run(&mut self, rate: u32, duration: Duration) -> Result<()> {
        let start = Instant::now();
        let before = self.sent;
        while start.elapsed() < duration {
            while self.sent - before
                < (start.elapsed().min(duration).as_secs_f64() * f64::from(rate)) as u64
            {
                self.send(
                    "INVITE",
                    self.sent as usize,
                    &format!(" <sip:busy@{}>", self.own),
                    &self.offer,
                )?;
                self.is_answered.push(false);
                self.sent += 1;
            }
            self.receive()?;
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Takes the last responses.
    pub fn finish(&mut self) -> Result<()> {
        let mut last = Instant::now();
        while last.elapsed() < RESPONSE_TIMEOUT && self.served + self.turned_away < self.sent {
            if self.receive()? {
                last = Instant::now();
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn send(&self, method: &str, call: usize, to: &str, body: &str) -> Result<usize> {
        let own = self.own;
        let length = body.len();
        let request = format!(
            "{method} sip:busy@{own} SIP/2.0\r\nVia: SIP/2.0/UDP \
             {own};branch=z9hG4bK{call}\r\nMax-Forwards: 70\r\nFrom: \
             <sip:flood@{own}>;tag=1\r\nTo:{to}\r\nCall-ID: {call}\r\nCSeq: 1 \
             {method}\r\nContact: <sip:flood@{own}>\r\nContent-Type: \
             application/sdp\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        Ok(self.socket.send(request.as_bytes())?)
    }

    /// False when nothing had arrived.
    fn receive(&mut self) -> Result<bool> {
        let mut buffer = [0; 2048];
        let mut any = false;
        while let Ok(length) = self.socket.recv(&mut buffer) {
            let message = std::str::from_utf8(&buffer[..length])?;
            if message.starts_with("INVITE") {
                let [via, from, to, id, cseq] =
                    ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].map(|name| header(message, name));
                let busy = format!(
                    "SIP/2.0 486 Busy \
                     Here\r\nVia:{via}\r\nFrom:{from}\r\nTo:{to};tag=2\r\nCall-ID:{id}\r\nCSeq:\
                     {cseq}\r\n\r\n"
                );
                self.socket.send(busy.as_bytes())?;
            } else if message.starts_with("SIP/2.0 486") || message.starts_with("SIP/2.0 503") {
                let call: usize = header(message, "Call-ID:").trim().parse()?;
                self.send("ACK", call, header(message, "To:"), "")?;
                if !std::mem::replace(&mut self.is_answered[call], true) {
                    self.served += u64::from(message.starts_with("SIP/2.0 486"));
                    self.turned_away += u64::from(!header(message, "Retry-After:").is_empty());
                }
            }
            any = true;
        }
        Ok(any)
    }
}
