//! The name of a connection, for the layers that know no sockets.

/// A slab key and its generation, so that a stale event cannot reach a later connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ConnectionId(pub(crate) u64);
