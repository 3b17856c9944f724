//! A node's part in its cluster, from founding or opening it to the stop.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::host::Host;
use super::joining::{self, INVITATION_TIME};
use super::{governing, pulse, tenancy};
use crate::cluster::consensus::{Outlets, Replica, aside};
use crate::cluster::wire::Group;
use crate::store::node::{NodeDirectory, Stores};
use crate::store::{Event, Sink};

/// Counts only while the directory is not yet a member's.
#[derive(Clone, Debug)]
pub(in crate::cluster) enum Founding {
    Bootstrap { shards: u16 },
    Join(String),
}

/// What waits for the start.
pub(super) struct Opened {
    pub(super) directory: Arc<NodeDirectory>,
    pub(super) stores: Stores,
    pub(super) founding: Founding,
}

impl Opened {
    pub(super) fn found(&mut self, address: &str) -> io::Result<()> {
        let Founding::Bootstrap { shards } = self.founding else { return Ok(()) };
        self.stores.found(&self.directory, address, shards)?;
        log::info!("founded a new cluster with {} shards", self.stores.shards.len());
        Ok(())
    }
}

/// Takes part until the `desk` has been stopped, and then stops every replica.
pub(super) async fn live(
    host: Arc<Host>,
    opened: Opened,
    sink: Sink,
    desk: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    let (running, stopped) = watch::channel(());
    tokio::spawn(async move {
        desk.await;
        drop(running);
    });
    // Kept until the last replica has stopped.
    let _lock = opened.directory.clone();
    let outcome = take_part(&host, opened, sink, stopped).await;
    if let Err(error) = &outcome {
        log::error!("this node stores nothing: {error}; check its disk, and restart it");
    }
    let replicas = host.replicas();
    replicas.iter().for_each(|replica| host.remove(replica.group));
    let stops = join_all(replicas.iter().map(|replica| replica.stop())).await;
    stops.into_iter().fold(outcome, Result::and)
}

/// Returns whether every group that this node led, and that has another voter, has a new leader.
pub(super) async fn hand_over(host: Arc<Host>) -> bool {
    host.stopping.store(true, Relaxed);
    host.changed.send_replace(());
    let replicas = host.replicas();
    let passed =
        join_all(replicas.iter().map(|replica| governing::step_down(&host, replica))).await;
    if passed.contains(&Some(true)) {
        log::info!("handed the lead to other nodes");
    }
    !passed.contains(&Some(false))
}

async fn take_part(
    host: &Arc<Host>,
    mut opened: Opened,
    sink: Sink,
    mut stopped: watch::Receiver<()>,
) -> io::Result<()> {
    if matches!(opened.founding, Founding::Bootstrap { .. }) && !opened.stores.has_joined() {
        let mut inviter = host.inviter.subscribe();
        let is_invited = pin!(async { inviter.wait_for(Option::is_some).await.is_ok() });
        if timeout(INVITATION_TIME, is_invited).await.is_ok() {
            log::warn!(
                "a cluster has a node at this address, so this one joins it and founds none"
            );
        } else {
            let address = host.mesh.address().to_owned();
            opened = aside(move || opened.found(&address).map(|()| opened)).await?;
            sink(vec![Event::Reset(opened.stores.root.view().recovered())]);
        }
    }
    let Opened { directory, stores, founding } = opened;
    let mut contacts = stores.addresses();
    if let Founding::Join(address) = founding {
        contacts.insert(0, address);
    }
    let outlets = Outlets { events: Some(sink), changed: host.changed.clone() };
    let root = Replica::start(Group::ROOT, stores.root, host.mesh.clone(), outlets).await?;
    host.add(root.clone());
    let mut tasks = JoinSet::new();
    tasks.spawn(pulse::run(host.clone(), root.clone()));
    tasks.spawn(governing::run(host.clone(), root.clone(), root.clone()));
    tasks.spawn(joining::join_cluster(host.clone(), root.clone(), contacts));
    tasks.spawn(joining::invite(host.clone()));
    let outcome = tenancy::run(host, &root, &directory, stores.shards, &mut stopped).await;
    tasks.shutdown().await;
    outcome
}
