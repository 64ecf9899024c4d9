//! A SIP library that forwards what it does not understand, byte for byte.
//!
//! Everything but [`transport`] is free of I/O: state machines take the time
//! and an input, and queue outputs for the caller to poll.
//!
//! | To | Use |
//! |---|---|
//! | Read and change messages | [`message`], with [`syntax`] for URIs and header values |
//! | Change the addresses in a description, and nothing else | [`sdp`] |
//! | Place and answer calls | [`user_agent`] |
//! | Stand between two parties and anchor their media | [`b2bua`], which gives [`media`] commands |
//! | Register and authenticate | [`registrar`], [`digest`] |
//! | Prepare a handover | [`buffering`], [`mobility`], [`mih`], [`message_auth`] |
//! | Limit the calls in an access network | [`admission`] |
//! | Build something else | [`transaction`], [`dialog`] |
//! | Find the servers of a name in DNS | [`locate`] |
//! | Speak UDP, TCP and TLS, on tokio | [`transport`] |
//!
//! A state machine takes inputs through its `handle_*` methods. After each, call its `poll_*`
//! methods until they give nothing. So a whole call needs no socket and no clock:
//!
//! ```
//! use sip_control::{
//!     flow::{Flow, Packet},
//!     sdp::Sdp,
//!     time::Time,
//!     user_agent::{Event, UserAgent},
//! };
//!
//! fn deliver(from: &mut UserAgent, to: &mut UserAgent) {
//!     while let Some(Packet { flow, bytes }) = from.poll_transmit() {
//!         to.handle_packet(Time::ZERO, Packet { flow: flow.reversed().unwrap(), bytes });
//!     }
//! }
//!
//! let audio = |host| {
//!     let session = format!("v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\n");
//!     Sdp::parse(session + "t=0 0\r\nm=audio 4000 RTP/AVP 0\r\n")
//! };
//! let mut alice = UserAgent::new("sip:alice@192.0.2.1".parse()?, rand::random());
//! let mut bob = UserAgent::new("sip:bob@192.0.2.2".parse()?, rand::random());
//!
//! let flow = Flow::udp("192.0.2.1:5060".parse()?, "192.0.2.2:5060".parse()?);
//! alice.call(Time::ZERO, "sip:bob@192.0.2.2".parse()?, flow, audio("192.0.2.1")?);
//! deliver(&mut alice, &mut bob);
//!
//! let Some(Event::Offered { session, .. }) = bob.poll_event() else { panic!("no call came") };
//! bob.answer(Time::ZERO, session, audio("192.0.2.2")?);
//! deliver(&mut bob, &mut alice);
//!
//! let Some(Event::Agreed { remote, .. }) = alice.poll_event() else { panic!("no answer came") };
//! assert_eq!(remote.media()[0].address.unwrap().address.to_string(), "192.0.2.2");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `cargo run -p sip-control --example call` does the same over loopback, with timers and a BYE.

#![deny(missing_docs)]

pub mod b2bua;
mod compat;
pub mod dialog;
pub mod digest;
pub mod flow;
mod handover;
pub mod locate;
pub mod message;
pub mod registrar;
pub mod sdp;
pub mod syntax;
pub mod transaction;
pub mod transport;
pub mod user_agent;

#[allow(deprecated, reason = "the released path must stay")]
pub use compat::seal;
pub use handover::{admission, buffering, message_auth, mih, mobility};
pub use trim_core::{media, rate, time};
