//! Takes on the replicas that the plan gives this node, and gives up those that it takes away.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::governing;
use super::host::Host;
use crate::cluster::consensus::{Outlets, Replica, aside};
use crate::cluster::wire::Group;
use crate::store::node::{NodeDirectory, NodeStore, Roster};

/// How often a node that is leaving looks whether its clients have gone.
const RETIRE_INTERVAL: Duration = Duration::from_millis(50);
/// After a shard's directory could not be made or removed.
const RETRY: Duration = Duration::from_secs(1);

struct Tenancy<'a> {
    host: &'a Arc<Host>,
    root: &'a Arc<Replica>,
    directory: &'a Arc<NodeDirectory>,
    /// Each hosted shard's task, which ends when it is dropped.
    tasks: BTreeMap<u16, JoinSet<()>>,
    /// Shards that have been given up, and whose directories are still there.
    unremoved: BTreeSet<u16>,
}

/// Ends at the stop, and never in the middle of opening or removing a shard.
pub(super) async fn run(
    host: &Arc<Host>,
    root: &Arc<Replica>,
    directory: &Arc<NodeDirectory>,
    found: BTreeMap<u16, NodeStore>,
    stopped: &mut watch::Receiver<()>,
) -> io::Result<()> {
    let mut tenancy =
        Tenancy { host, root, directory, tasks: BTreeMap::new(), unremoved: BTreeSet::new() };
    for (shard, store) in found {
        tenancy.start(shard, store).await?;
    }
    let (mut changed, mut trouble) = (host.changed.subscribe(), None);
    loop {
        let failure = tenancy.follow_plan().await.err().map(|error| error.to_string());
        if let Some(text) = failure.as_ref().filter(|_| failure != trouble) {
            log::error!("cannot move a shard, and will keep trying: {text}");
        }
        trouble = failure;
        let pause = trouble.as_ref().map(|_| RETRY).or(tenancy.retire().then_some(RETIRE_INTERVAL));
        tokio::select! {
            _ = stopped.changed() => return Ok(()),
            _ = changed.changed(), if pause.is_none() => {}
            () = sleep(pause.unwrap_or_default()), if pause.is_some() => {}
        }
    }
}

impl Tenancy<'_> {
    /// A shard that fails holds up no other.
    async fn follow_plan(&mut self) -> io::Result<()> {
        let mut outcome = Ok(());
        for (shard, placement) in (0..).zip(self.root.view.plan().placements) {
            let is_wanted = placement.nodes.iter().any(|node| node == self.host.mesh.address());
            outcome = outcome.and(self.follow(shard, is_wanted).await);
        }
        outcome
    }

    async fn follow(&mut self, shard: u16, is_wanted: bool) -> io::Result<()> {
        let replica = self.host.replica(Group(shard)).ok();
        if let Some(replica) = replica.as_ref().filter(|own| !is_wanted && self.is_dismissed(own)) {
            self.give_up(shard, replica).await;
        }
        if self.unremoved.contains(&shard) {
            let directory = self.directory.clone();
            aside(move || directory.remove_shard(shard)).await?;
            self.unremoved.remove(&shard);
            log::info!("shard {shard} has moved to other nodes");
        }
        if replica.is_none() && is_wanted && !self.is_removed() {
            let directory = self.directory.clone();
            let store = aside(move || directory.open_shard(shard).map_err(io::Error::other));
            self.start(shard, store.await?).await?;
        }
        Ok(())
    }

    async fn start(&mut self, shard: u16, store: NodeStore) -> io::Result<()> {
        let outlets = Outlets { events: None, changed: self.host.changed.clone() };
        let replica = Replica::start(Group(shard), store, self.host.mesh.clone(), outlets).await?;
        self.host.add(replica.clone());
        let task = governing::run(self.host.clone(), self.root.clone(), replica);
        self.tasks.entry(shard).or_default().spawn(task);
        Ok(())
    }

    async fn give_up(&mut self, shard: u16, replica: &Replica) {
        self.tasks.remove(&shard);
        self.host.remove(replica.group);
        if let Err(error) = replica.stop().await {
            log::warn!("{} did not stop cleanly, and is removed anyway: {error}", replica.group);
        }
        self.unremoved.insert(shard);
    }

    /// Whether its group has gone on without it, so that nothing rests on its copy.
    fn is_dismissed(&self, replica: &Replica) -> bool {
        let own = replica.standing().set_by.rank();
        let excludes =
            |roster: &Roster| roster.set_by.rank() >= own && !roster.members.has(replica.id);
        self.host.board.lock().roster(replica.group).is_some_and(excludes)
    }

    /// Whether the cluster has removed this node while it was away.
    fn is_removed(&self) -> bool {
        let (Some(own), Some(heard)) =
            (self.root.view.applied().1, self.host.rumour.lock().clone())
        else {
            return false;
        };
        own.members.has(self.root.id) && heard.set_by.rank() > own.set_by.rank()
    }

    /// Returns whether clients have yet to go.
    fn retire(&self) -> bool {
        let is_done =
            self.tasks.is_empty() && self.root.view.plan().leaving.contains(&self.root.id);
        if self.host.retired.load(Relaxed) || !(is_done || self.is_removed()) {
            return false;
        }
        if !self.host.observer.retire() {
            return true;
        }
        log::warn!(
            "this node has been removed from its cluster, and takes no clients: stop it, and empty \
             its data directory before it joins again"
        );
        self.host.retired.store(true, Relaxed);
        self.host.changed.send_replace(());
        false
    }
}
