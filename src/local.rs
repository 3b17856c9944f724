//! Connections from inside this process. They speak the wire, with no socket.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use niobus_codec::datagram::Datagram;
use niobus_codec::frame::HEADER_BYTES;

use crate::access::Principal;
use crate::connection_id::ConnectionId;
use crate::driver::Driver;

/// Dropping it closes the connection.
pub(crate) struct LocalLink {
    driver: Arc<Driver>,
    id: ConnectionId,
}

impl LocalLink {
    /// Opens a connection whose Hello needs no login. `output` gets the broker's bytes, and then
    /// `None` at the end. It is called under the engine's lock, so it must only queue them: the
    /// protocol's acknowledgements bound how many.
    pub(crate) fn open(
        driver: &Arc<Driver>,
        principal: Arc<Principal>,
        peer: SocketAddr,
        output: impl Fn(Option<Bytes>) + Send + 'static,
    ) -> std::io::Result<LocalLink> {
        Ok(LocalLink {
            id: driver.open_local(principal, peer, Box::new(output))?,
            driver: driver.clone(),
        })
    }

    pub(crate) fn send(&self, datagram: &Datagram<'_>) {
        let bytes = datagram.encode();
        self.driver.with_engine(|engine| engine.received(self.id, &bytes[HEADER_BYTES..]));
    }
}

impl Drop for LocalLink {
    fn drop(&mut self) {
        self.driver.close_local(self.id);
    }
}
