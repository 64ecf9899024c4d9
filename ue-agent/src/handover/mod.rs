//! Which access network the device uses, and the steps of moving its calls there.
//!
//! | Part | What it owns |
//! |---|---|
//! | `links` | All usable links, and the back-off of those that have failed |
//! | `choice` | The interface that was asked for, and the rule that selects a link |
//! | `registration` | The REGISTERs, keep-alives and NAT mapping of each link |
//! | `hard_handover` | The stages of a handover in which the old link goes first |
//! | `buffering_request` | The MESSAGE that has the home network buffer |
//! | `fallback` | Where the calls return to if a handover fails |
//! | `reservation` | The QoS reservation on the new link |
//! | `commands` | The commands that wait for an outcome |
//! | `manager` | The link in use and the phase of the handover. It joins the other parts |

mod buffering_request;
mod choice;
mod commands;
mod fallback;
mod hard_handover;
mod links;
mod manager;
mod pending_request;
mod registration;
mod reservation;

pub use manager::Manager;
pub use pending_request::PendingRequest;
