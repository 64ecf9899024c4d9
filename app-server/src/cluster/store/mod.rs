//! The cluster's data in Redis.
//!
//! | Key, after `trim:` | Value |
//! |---|---|
//! | `nodes` | A hash from each AS's name to the number of its latest connection |
//! | `alive:<name>` | That AS's lease |
//! | `deposed:<name>` | That AS is retired: it has left or been replaced |
//! | `calls:<name>` | A hash of that AS's calls |
//! | `user:<user>` | The registrations under a user name, until the last expires |
//! | `version:<user>` | The version of that key, or of its removal |
//! | `clock` | The last heartbeat's time: of the cluster, of its sender's host, and of Redis |

mod address;
mod clock;
mod connection;
mod scripts;

pub use address::{BadRedisAddress, RedisAddress};
pub use clock::read_clock;
pub use connection::{Batch, Calls, Connection};
pub use scripts::is_retired;
