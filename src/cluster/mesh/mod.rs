//! Links between nodes: calls and ordered messages to any member, relayed around broken links.
//!
//! The logic has no sockets and no clock: `router` holds the link states (`routes`) and a `peer`
//! for each node, whose `channel`s of `lane`s resend what a change of route has lost. Around it,
//! `upkeep` makes connections, `handshake` checks them, `link` moves their frames (`wire`), and
//! `hub` passes on what arrives.

mod channel;
mod handshake;
mod hub;
mod lane;
mod link;
mod peer;
mod router;
mod routes;
#[cfg(test)]
mod tests;
mod tls;
mod topology;
mod upkeep;
mod wire;

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use handshake::{ADDRESS_BYTES_MAX, Credentials};
pub(crate) use hub::Listener;
use hub::{Handler, Hub};
use router::Router;
use routes::Advert;
pub(crate) use tls::Tls;
pub(crate) use topology::{NodeId, Topology};

const CALL_BYTES_MAX: usize = 32 << 20;
/// How often `call_address` looks whether its new link has become a route.
const ROUTE_POLL: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub(crate) struct Mesh {
    hub: Arc<Hub>,
    /// Until the start.
    socket: Arc<Mutex<Option<TcpListener>>>,
}

pub(crate) struct Settings {
    pub(crate) listener: TcpListener,
    /// Where other nodes reach this one.
    pub(crate) address: String,
    pub(crate) client_address: String,
    pub(crate) secret: String,
    pub(crate) tls: Option<Tls>,
}

/// After `Unreachable` or `TimedOut`, the other node may or may not handle the call.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("the node cannot be reached")]
    Unreachable,
    #[error("the node did not answer in time")]
    TimedOut,
    #[error("{0}")]
    Refused(String),
}

/// Forgets a call when its future ends or is dropped.
struct PendingCall {
    hub: Arc<Hub>,
    to: NodeId,
    call: u64,
}

impl Mesh {
    pub(crate) fn new(me: NodeId, settings: Settings) -> Result<Mesh, String> {
        let Settings { listener, address, client_address, secret, tls } = settings;
        for address in [&address, &client_address] {
            if address.len() > ADDRESS_BYTES_MAX || address.contains(char::is_whitespace) {
                return Err(format!("{address:?} cannot be advertised; give it as HOST:PORT"));
            }
        }
        let started_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64);
        let advert = Advert {
            node: me,
            run: getrandom::u64().map_err(|error| format!("no random numbers: {error}"))?,
            // Above those of earlier runs, unless the clock went back. The router mends that.
            version: started_ms.saturating_mul(1000),
            address: address.clone(),
            client_address,
            started_ms,
            links: Vec::new(),
        };
        let tls = tls.as_ref().map(Tls::load).transpose()?;
        let hub = Hub::new(Credentials { node: me, address, secret, tls }, Router::new(advert));
        Ok(Mesh { hub: Arc::new(hub), socket: Arc::new(Mutex::new(Some(listener))) })
    }

    /// Once, before the start.
    pub(crate) fn serve(&self, handler: Handler) {
        self.hub.handler.get_or_init(|| handler);
    }

    /// Once, before the start.
    pub(crate) fn listen(&self, listener: Arc<dyn Listener>) {
        self.hub.listener.get_or_init(|| listener);
    }

    /// Runs until the runtime is dropped.
    pub(crate) fn start(&self, runtime: &Handle) -> io::Result<()> {
        let socket = self.socket.lock().take();
        let socket = socket.ok_or_else(|| io::Error::other("the mesh has already been started"))?;
        socket.set_nonblocking(true)?;
        let _context = runtime.enter();
        runtime.spawn(upkeep::accept(self.hub.clone(), socket.try_into()?));
        runtime.spawn(upkeep::tick(self.hub.clone()));
        Ok(())
    }

    pub(crate) fn me(&self) -> NodeId {
        self.hub.credentials.node
    }

    pub(crate) fn address(&self) -> &str {
        &self.hub.credentials.address
    }

    /// The nodes to dial and to exchange messages with. Calls need only the secret.
    pub(crate) fn set_members(&self, members: BTreeMap<NodeId, String>) {
        self.hub.update(|state| state.router.set_members(members));
    }

    /// Calls another node. The call is queued before the first poll, and calls keep their order.
    /// It fails as soon as there is no route.
    pub(crate) fn call(
        &self,
        to: NodeId,
        body: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Bytes, CallError>> {
        let deadline = Instant::now() + timeout;
        let queued = self.queue_call(to, body);
        Box::pin(async move {
            let (_pending, reply) = queued?;
            let reply = timeout_at(deadline, reply).await.map_err(|_| CallError::TimedOut)?;
            reply.map_err(|_| CallError::Unreachable)
        })
    }

    /// Calls whichever node is at `address`, dialing it if need be.
    pub(crate) fn call_address(
        &self,
        address: &str,
        body: Bytes,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Bytes, CallError>> {
        let deadline = Instant::now() + timeout;
        let (mesh, address) = (self.clone(), address.to_owned());
        Box::pin(async move {
            let call = async { mesh.call(mesh.reach(&address).await?, body, timeout).await };
            timeout_at(deadline, call).await.map_err(|_| CallError::TimedOut)?
        })
    }

    /// Queues one message, made of `parts`, and never blocks. Lanes are 0 to 8, lower first.
    /// Within an epoch, a lane delivers in order and exactly once. A message for another epoch
    /// than the current one is dropped. Any other loss gives both nodes a new epoch.
    pub(crate) fn send(&self, to: NodeId, epoch: u64, lane: u8, parts: Vec<Bytes>) {
        self.hub.update_for(to, |state| state.router.send(to, epoch, lane, parts));
    }

    /// The member at this address, if there is a path to it.
    pub(crate) fn reachable_at(&self, address: &str) -> Option<NodeId> {
        let state = self.hub.state.lock();
        let mut nodes = state.router.topology().nodes.iter();
        nodes.find(|(_, node)| node.reachable && node.address == address).map(|(id, _)| *id)
    }

    pub(crate) fn topology(&self) -> Topology {
        self.hub.state.lock().router.topology().clone()
    }

    fn queue_call(
        &self,
        to: NodeId,
        body: Bytes,
    ) -> Result<(PendingCall, oneshot::Receiver<Bytes>), CallError> {
        if body.len() > CALL_BYTES_MAX {
            let cause = format!("a call of {} bytes is over {CALL_BYTES_MAX}", body.len());
            return Err(CallError::Refused(cause));
        }
        let (waiter, reply) = oneshot::channel();
        self.hub.update_for(to, |state| {
            let call = state.router.call(to, body).ok_or(CallError::Unreachable)?;
            state.calls.insert(call, waiter);
            Ok((PendingCall { hub: self.hub.clone(), to, call }, reply))
        })
    }

    async fn reach(&self, address: &str) -> Result<NodeId, CallError> {
        let linked = self.hub.state.lock().node_at(address);
        let node = match linked {
            Some(node) => node,
            None => upkeep::dial(&self.hub, address).await.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData => CallError::Refused(error.to_string()),
                _ => CallError::Unreachable,
            })?,
        };
        while !self.hub.state.lock().router.is_reachable(node) {
            if self.hub.state.lock().node_at(address).is_none() {
                return Err(CallError::Unreachable);
            }
            sleep(ROUTE_POLL).await;
        }
        Ok(node)
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        let mut state = self.hub.state.lock();
        state.calls.remove(&self.call);
        state.router.abandon(self.to, self.call);
    }
}
