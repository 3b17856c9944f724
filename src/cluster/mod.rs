//! Makes a broker one node of a cluster. `docs/cluster.md` has the behaviour.
//!
//! | Module | Job |
//! |---|---|
//! | `node` | Starts and stops the parts below, on a runtime of their own |
//! | `view` | Tells the engine which nodes there are, and hands it their messages |
//! | `consensus` | The store, replicated through Raft |
//! | `mesh` | Links between nodes, and paths round broken ones |

mod consensus;
mod mesh;
mod node;
mod view;

pub(crate) use node::Node;
