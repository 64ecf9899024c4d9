//! The AS and the agent on virtual time, with no sockets.

mod agent;
mod calls;
mod chaos;
mod context;
mod context_transfer;
mod corpus;
mod descriptions;
mod door;
mod ims;
mod mobility;
mod model;
mod proxy;
mod roaming;
mod script;
mod transfers;
mod upkeep;
