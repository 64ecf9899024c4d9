//! The AS and the agent on virtual time, with no sockets.

mod calls;
mod chaos;
mod door;
mod mobility;
mod model;
mod script;
