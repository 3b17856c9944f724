//! Sockets and the threads that serve them. This layer knows datagrams' frames, not their meaning.
//!
//! One acceptor owns the `Poll` and passes readiness to fixed pools of read and write workers. At
//! the end of a batch a reader writes to a few idle connections itself, which saves a hand-over.

mod acceptor;
mod connection;
mod pools;
#[cfg(feature = "tls")]
pub(crate) mod tls;
mod vectored;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;

use niobus_codec::frame::FrameError;

use crate::connection_id::ConnectionId;
pub(crate) use acceptor::Acceptor;
pub(crate) use connection::Connection;
pub(crate) use pools::Pools;
pub(crate) use workers::{run_reader, run_writer, write_through};

/// What the workers tell the layer above. Calls about one connection's input come from one thread,
/// in order. None may wait for I/O.
pub(crate) trait Service: Send + Sync {
    fn opened(&self, connection: &Arc<Connection>, peer: SocketAddr);

    /// Takes a checked body, and returns the size limit for the next.
    fn received(&self, id: ConnectionId, body: &[u8]) -> usize;

    /// Some of a datagram has come.
    fn receiving(&self, id: ConnectionId, partial_bytes: usize);

    /// The input cannot be read any further, and is discarded from here on.
    fn garbled(&self, id: ConnectionId, error: FrameError);

    /// Everything queued before [`Connection::report_drained`] has been written.
    fn drained(&self, id: ConnectionId);

    fn closed(&self, id: ConnectionId, cause: &str);

    /// Queues pending output, and adds the connections that the caller must now write to `owed`.
    fn collect(&self, owed: &mut Vec<Arc<Connection>>);
}
