//! The tasks that keep links in being: accepting, dialing and ticking.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::hub::{Hub, State};
use super::link;
use super::router::TICK;
use super::topology::NodeId;

/// Further connections are closed at once.
const HANDSHAKES_MAX: usize = 64;
/// The pause between dials doubles from one tick up to this.
const REDIAL_PAUSE_MAX: Duration = Duration::from_millis(400);

pub(super) async fn accept(hub: Arc<Hub>, listener: TcpListener) {
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES_MAX));
    loop {
        let (socket, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                log::warn!("cannot accept a node's connection: {error}");
                sleep(REDIAL_PAUSE_MAX).await;
                continue;
            }
        };
        let Ok(permit) = handshakes.clone().try_acquire_owned() else { continue };
        let hub = hub.clone();
        tokio::spawn(async move {
            let accepted = hub.credentials.accept(socket).await;
            drop(permit);
            // The dialer warns. Here, anyone could fill the log.
            if let Err(error) = accepted.and_then(|connection| link::open(&hub, connection)) {
                log::debug!("no link from {from}: {error}");
            }
        });
    }
}

pub(super) async fn tick(hub: Arc<Hub>) {
    let mut dialers: HashMap<String, JoinHandle<()>> = HashMap::new();
    loop {
        let addresses: Vec<String> = hub.update(|state| {
            state.router.tick();
            unlinked(&hub, state).cloned().collect()
        });
        dialers.retain(|_, dialer| !dialer.is_finished());
        for address in addresses {
            let start = |address: &String| tokio::spawn(redial(hub.clone(), address.clone()));
            dialers.entry(address).or_insert_with_key(start);
        }
        hub.deliver().await;
        sleep(TICK).await;
    }
}

pub(super) async fn dial(hub: &Arc<Hub>, address: &str) -> io::Result<NodeId> {
    let mut connection = hub.credentials.dial(address).await?;
    let node = connection.node;
    address.clone_into(&mut connection.address);
    link::open(hub, connection).map(|()| node)
}

async fn redial(hub: Arc<Hub>, address: String) {
    let mut pause = TICK;
    let mut last_cause = String::new();
    while unlinked(&hub, &hub.state.lock()).any(|wanted| *wanted == address) {
        let Err(error) = dial(&hub, &address).await else { return };
        if error.kind() == io::ErrorKind::ConnectionRefused {
            hub.update(|state| state.router.found_vacant(&address));
            hub.deliver().await;
        }
        let cause = error.to_string();
        if cause != last_cause {
            let is_refusal = error.kind() == io::ErrorKind::InvalidData;
            let level = if is_refusal { log::Level::Warn } else { log::Level::Debug };
            log::log!(level, "cannot link to node {address}: {cause}");
            last_cause = cause;
        }
        sleep(pause).await;
        pause = REDIAL_PAUSE_MAX.min(pause * 2);
    }
}

/// The addresses to dial. Both ends do, so a pair may have two links, of which one stays idle.
fn unlinked<'a>(hub: &'a Hub, state: &'a State) -> impl Iterator<Item = &'a String> {
    let me = &hub.credentials;
    state.router.members().iter().filter_map(move |(node, address)| {
        let is_linked = *node == me.node
            || *address == me.address
            || state.ports.values().any(|port| port.node == *node || port.address == *address);
        (!is_linked).then_some(address)
    })
}
