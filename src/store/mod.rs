//! Stored messages: a log of entries that feed a state machine. `docs/storage.md` has the format.
//!
//! | Module | Job |
//! |---|---|
//! | `threads`, `queue` | A single broker's store: the writer's thread, the reader's, and their queues |
//! | `node` | The same files as a cluster's node keeps them, for one shard or the root |
//! | `writer` | Decides what to propose, commits it, applies it; snapshots and retention |
//! | `layout`, `parts` | Which shard has a topic, and which directory has a shard |
//! | `fetch` | Answers whatever only reads |
//! | `verify` | Checks and salvages a directory that no broker has open |
//! | `shard`, `snapshot` | A log and its state together, and how they are recovered |
//! | `state` | Durables, producers and retained values. No clock and no I/O |
//! | `log` | Entries in segment files. Knows no command |
//! | `port`, `settle` | What the engine asks and is told |
//! | `disk`, `clock` | The file system and the wall clock |

mod clock;
mod disk;
mod fetch;
mod layout;
mod log;
#[cfg(feature = "cluster")]
pub(crate) mod node;
mod parts;
mod port;
mod positions;
mod queue;
mod settings;
mod settle;
mod shard;
mod snapshot;
mod state;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
mod threads;
mod verify;
mod writer;

pub(crate) use layout::Layout;
pub(crate) use port::*;
pub(crate) use settings::Settings;
pub(crate) use threads::Store;
pub use verify::{Verified, salvage, verify};
