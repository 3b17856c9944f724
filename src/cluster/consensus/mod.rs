//! One replica of one Raft group: our log and state machine, with openraft deciding what is
//! committed. It sends no heartbeats and, until it is woken, holds no elections.
//!
//! | Module | Job |
//! |---|---|
//! | `replica` | Starts and stops it |
//! | `answers`, `proposals`, `reads` | What it does for other nodes' calls |
//! | `members` | Who is in the group, and who leads |
//! | `network` | Its calls to other replicas |
//! | `log`, `machine`, `types` | The store as openraft wants to see it |
//! | `scribe` | The thread that owns the files |

mod answers;
mod log;
mod machine;
mod members;
mod network;
mod proposals;
mod reads;
mod replica;
mod scribe;
#[cfg(test)]
mod tests;
mod types;

pub(super) use members::Standing;
pub(super) use reads::WATCH_TIME_MAX;
pub(super) use replica::{Outlets, Replica};
pub(super) use scribe::aside;
