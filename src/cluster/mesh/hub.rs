//! What the tasks of a mesh share, and the passing of events to the layers above.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::handshake::Credentials;
use super::peer::{Caller, Event};
use super::router::Router;
use super::routes::LinkId;
use super::topology::{NodeId, Topology};

/// Answers calls. It is called in order of arrival, and its futures are spawned.
pub(crate) type Handler = Arc<dyn Fn(NodeId, Bytes) -> BoxFuture<'static, Bytes> + Send + Sync>;

/// Never called concurrently, and free to use the mesh. A topology with a peer's new epoch comes
/// before that epoch's first message, and no message of an older epoch comes after it.
pub(crate) trait Listener: Send + Sync {
    fn topology(&self, topology: &Topology);
    fn message(&self, from: NodeId, message: Bytes);
}

pub(super) struct Hub {
    pub(super) credentials: Credentials,
    pub(super) state: Mutex<State>,
    pub(super) handler: OnceLock<Handler>,
    pub(super) listener: OnceLock<Arc<dyn Listener>>,
    /// Held while events are passed on, which keeps them in order.
    delivering: tokio::sync::Mutex<()>,
}

pub(super) struct State {
    pub(super) router: Router,
    pub(super) ports: HashMap<LinkId, Port>,
    pub(super) calls: HashMap<u64, oneshot::Sender<Bytes>>,
}

/// The socket's side of a link.
pub(super) struct Port {
    pub(super) node: NodeId,
    /// The address that was dialed, or else the one that the dialer gave.
    pub(super) address: String,
    pub(super) writer: Arc<Notify>,
}

impl Hub {
    pub(super) fn new(credentials: Credentials, router: Router) -> Hub {
        Hub {
            credentials,
            state: Mutex::new(State { router, ports: HashMap::new(), calls: HashMap::new() }),
            handler: OnceLock::new(),
            listener: OnceLock::new(),
            delivering: tokio::sync::Mutex::new(()),
        }
    }

    /// Changes the state, and wakes the writers that now have work.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.router.due_links().for_each(|link| state.wake(link));
        result
    }

    /// Like `update`, for a change that gives work only on the route to one node.
    pub(super) fn update_for<T>(&self, to: NodeId, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        if let Some(link) = state.router.due_link(to) {
            state.wake(link);
        }
        result
    }

    /// Each reader awaits this before it reads on, which bounds the events that can wait.
    pub(super) async fn deliver(self: &Arc<Hub>) {
        let _turn = self.delivering.lock().await;
        let events = self.state.lock().router.take_events();
        for event in events {
            match event {
                Event::Topology(topology) => {
                    if let Some(listener) = self.listener.get() {
                        listener.topology(&topology);
                    }
                }
                Event::Message(from, message) => {
                    if let Some(listener) = self.listener.get() {
                        listener.message(from, message);
                    }
                }
                Event::Request(caller, body) => self.answer(caller, body),
                Event::Reply(call, reply) => {
                    let waiter = self.state.lock().calls.remove(&call);
                    if let (Some(waiter), Some(reply)) = (waiter, reply) {
                        // The caller may have just given up.
                        waiter.send(reply).ok();
                    }
                }
            }
        }
    }

    fn answer(self: &Arc<Hub>, caller: Caller, body: Bytes) {
        let Some(handler) = self.handler.get() else { return };
        let (hub, reply) = (self.clone(), handler(caller.node, body));
        tokio::spawn(async move {
            let reply = reply.await;
            hub.update_for(caller.node, |state| state.router.reply(caller, reply));
        });
    }
}

impl State {
    pub(super) fn node_at(&self, address: &str) -> Option<NodeId> {
        self.ports.values().find(|port| port.address == address).map(|port| port.node)
    }

    fn wake(&self, link: LinkId) {
        if let Some(port) = self.ports.get(&link) {
            port.writer.notify_one();
        }
    }
}
