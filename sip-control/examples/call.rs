//! Two user agents on loopback: one calls, the other answers, and the first hangs up.

use std::{error::Error, net::SocketAddr, time::Duration};

use sip_control::{
    flow::Flow,
    sdp::Sdp,
    time::Clock,
    transport::{self, Sockets},
    user_agent::{Event, UserAgent},
};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// A user agent with a socket and a clock.
struct Phone {
    name: &'static str,
    address: SocketAddr,
    agent: UserAgent,
    sockets: Sockets,
    clock: Clock,
}

impl Phone {
    fn new(name: &'static str) -> Outcome<Self> {
        let mut sockets = Sockets::default();
        let address = sockets.listen("127.0.0.1:0".parse()?, None)?;
        let agent = UserAgent::new(format!("sip:{name}@{address}").parse()?, rand::random());
        Ok(Self { name, address, agent, sockets, clock: Clock::start() })
    }

    /// Runs the state machine until it has something to tell.
    async fn next_event(&mut self) -> Event {
        loop {
            while let Some(packet) = self.agent.poll_transmit() {
                let text = String::from_utf8_lossy(&packet.bytes);
                println!("{:>5} sends {}", self.name, text.lines().next().unwrap_or_default());
                self.sockets.send(packet);
            }
            if let Some(event) = self.agent.poll_event() {
                return event;
            }
            tokio::select! {
                event = self.sockets.next() => if let transport::Event::Received(packet) = event {
                    self.agent.handle_packet(self.clock.now(), packet);
                },
                () = self.clock.sleep_until(self.agent.poll_timeout()) => {
                    self.agent.handle_timeout(self.clock.now());
                }
            }
        }
    }
}

fn audio(port: u16) -> Outcome<Sdp> {
    let session = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n";
    Ok(Sdp::parse(format!("{session}m=audio {port} RTP/AVP 0\r\n"))?)
}

/// Returns the port that the callee takes audio on.
async fn call(mut phone: Phone, callee: SocketAddr) -> Outcome<u16> {
    let target = format!("sip:bob@{callee}").parse()?;
    let flow = Flow::udp(phone.address, callee);
    phone.agent.call(phone.clock.now(), target, flow, audio(4000)?);
    let Event::Agreed { session, remote } = phone.next_event().await else {
        return Err("no answer".into());
    };
    phone.agent.hang_up(phone.clock.now(), session);
    phone.next_event().await;
    Ok(remote.media().first().and_then(|media| media.address).ok_or("no audio")?.port)
}

async fn answer(mut phone: Phone) -> Outcome<()> {
    loop {
        match phone.next_event().await {
            Event::Offered { session, .. } => {
                phone.agent.answer(phone.clock.now(), session, audio(5000)?)
            }
            Event::Ended { .. } => return Ok(()),
            _ => {}
        }
    }
}

async fn converse() -> Outcome<u16> {
    let alice = Phone::new("alice")?;
    let bob = Phone::new("bob")?;
    let both = async { tokio::try_join!(call(alice, bob.address), answer(bob)) };
    Ok(tokio::time::timeout(Duration::from_secs(20), both).await??.0)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome<()> {
    println!("bob took audio on port {}", converse().await?);
    Ok(())
}

#[tokio::test]
async fn the_call_is_answered_and_ended() {
    assert_eq!(converse().await.unwrap(), 5000);
}
