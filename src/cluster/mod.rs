//! Makes a broker one node of a cluster. `docs/cluster.md` has the behaviour.
//!
//! | Module | Job |
//! |---|---|
//! | `node` | Starts and stops the parts below, on a runtime of their own |
//! | `view` | Tells the engine which nodes there are, and hands it their messages |
//! | `shards` | The engine's store, made of Raft groups that move between nodes |
//! | `consensus` | One replica of one Raft group |
//! | `wire` | The bytes of calls between nodes |
//! | `mesh` | Links between nodes, and paths round broken ones |

mod consensus;
mod mesh;
mod node;
mod shards;
mod view;
mod wire;

pub(crate) use node::Node;
