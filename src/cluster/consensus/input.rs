//! What the desk is told, by the engine and by the store.

use crate::store::node::{Applied, Change};
use crate::store::{Request, Ticket};

pub(super) enum Input {
    Requests(Vec<(Ticket, Request)>),
    Upkeep(Change),
    Applied(Applied),
    /// A batch did not reach a leader. It has the count of leaders at its sending.
    Undelivered(u64),
    /// The other nodes have applied the change with this number.
    Known(u64),
    Stop,
}
