//! What a node does unasked: it founds or joins a cluster, and then watches over its part in it.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Config, SnapshotPolicy};
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::{sleep, timeout};

use super::Founding;
use super::input::Input;
use super::log::Log;
use super::machine::Machine;
use super::members::{self, CHANGE_TIME_MAX};
use super::network::Network;
use super::node::{Node, Raft};
use super::types;
use super::wire::{Call, Reply, Verb};
use crate::cluster::mesh::NodeId;
use crate::refusal::Refusal;
use crate::store::node::{Applied, NodeStore};

const HEARTBEAT_MS: u64 = 100;
/// A follower waits out the leader's lease, which is the upper bound, and then a time in this
/// range: 650 to 800 ms of silence in all.
const ELECTION_MS: std::ops::Range<u64> = 250..400;
/// How often learners, the purge point and missing nodes are looked after.
const ROUND: Duration = Duration::from_millis(200);
/// An empty directory waits this long for an invitation before it founds a cluster.
const INVITATION_TIME: Duration = Duration::from_secs(1);
const JOIN_RETRY: Duration = Duration::from_millis(100);
/// The replication of one call ends at this many entries, or sooner by its size.
const CALL_ENTRIES_MAX: u64 = 8192;

/// How a node comes by its cluster.
pub(super) struct Origin {
    /// How long to wait before founding one, if it may.
    founds_after: Option<Duration>,
    /// Addresses at which to ask for admission.
    contacts: Vec<String>,
}

impl Origin {
    pub(super) fn of(store: &NodeStore, founding: Founding, dir: &Path) -> Result<Origin, String> {
        let is_new = !store.has_joined() && store.view().applied().1.is_none();
        let (mut founds_after, mut contacts) = (None, store.addresses());
        match founding {
            Founding::Bootstrap if is_new => {
                let has_data = store.last_index() > 0;
                founds_after = Some(if has_data { Duration::ZERO } else { INVITATION_TIME });
            }
            Founding::Bootstrap => {}
            Founding::Join(_) if is_new && store.last_index() > 0 => {
                return Err(format!(
                    "the data directory {} holds a single broker's data, which joining would \
                     replace: join with an empty directory, or bootstrap a cluster from this one",
                    dir.display()
                ));
            }
            Founding::Join(address) => contacts.insert(0, address),
        }
        Ok(Origin { founds_after, contacts })
    }
}

pub(super) async fn take_part(node: Arc<Node>, origin: Origin, desk: UnboundedSender<Input>) {
    let cause = match start(&node, origin.founds_after, desk.clone()).await {
        Ok(raft) => {
            let raft = node.raft.get_or_init(|| raft);
            let chores = async { tokio::join!(join(&node, origin.contacts), tend(&node, raft)) };
            tokio::select! {
                () = watch(&node, raft) => {}
                () = invite(&node) => {}
                _ = chores => {}
            }
            members::metrics(raft).running_state.err().map(|fatal| fatal.to_string())
        }
        Err(error) => Some(error.to_string()),
    };
    if !desk.is_closed() {
        let cause = cause.unwrap_or_else(|| "consensus has ended".to_owned());
        log::error!("this node no longer stores anything: {cause}; check its disk, and restart it");
        (node.on_leader)(None);
    }
}

async fn start(
    node: &Node,
    founds_after: Option<Duration>,
    desk: UnboundedSender<Input>,
) -> io::Result<Raft> {
    if let Some(time) = founds_after {
        let mut inviter = node.inviter.subscribe();
        if time.is_zero() || timeout(time, inviter.wait_for(Option::is_some)).await.is_err() {
            let address = node.mesh.address().to_owned();
            node.scribe.run(|store| store.found(address)).await?;
            log::info!("founded a new cluster");
        } else {
            log::warn!(
                "a cluster has a node at this address, so this one joins it and founds none"
            );
        }
    }
    // The last entry says which node to send changes to.
    desk.send(Input::Applied(Applied { last: node.view.applied().0, ..Applied::default() })).ok();
    let config = Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.start,
        election_timeout_max: ELECTION_MS.end,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // Damage to a node's last write looks like a torn one, and is cut.
        allow_log_reversion: Some(true),
        max_payload_entries: CALL_ENTRIES_MAX,
        // Retention decides when to purge.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        backoff: "20ms 40ms ...200ms".to_owned(),
        ..Config::default()
    };
    let config = Arc::new(config.validate().map_err(io::Error::other)?);
    let (scribe, view) = (node.scribe.clone(), node.view.clone());
    let log = Log::open(scribe.clone(), view.clone()).await?;
    let machine = Machine { scribe, view, log: log.clone(), dir: node.dir.clone(), desk };
    let network = Network(node.mesh.clone());
    Raft::new(node.mesh.me(), config, network, log, machine).await.map_err(io::Error::other)
}

/// Tells the mesh, the engine and the store what changes, until consensus ends.
async fn watch(node: &Node, raft: &Raft) {
    let (mut changes, me) = (raft.server_metrics(), node.mesh.me());
    let (mut leader, mut members) = (None, None);
    loop {
        let seen = changes.borrow_and_update().clone();
        let known = seen.membership_config;
        if known.log_id().is_some() && members.replace(known.clone()).as_ref() != Some(&known) {
            set_members(node, known.nodes().map(|(id, address)| (*id, address.clone())));
        }
        if std::mem::replace(&mut leader, seen.current_leader) != leader {
            if let Some(address) = leader.and_then(|leader| known.get_node(&leader)) {
                log::info!("the node at {address} leads, in term {}", seen.vote.leader_id.term);
            }
            node.scribe.tell(move |store| store.set_leading(leader == Some(me)));
            (node.on_leader)(leader);
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

fn set_members(node: &Node, members: impl Iterator<Item = (NodeId, String)>) {
    let (me, address) = (node.mesh.me(), node.mesh.address());
    // Another node at this address is the one that this has replaced.
    let mut members: BTreeMap<_, _> = members.filter(|(_, at)| at != address).collect();
    members.insert(me, address.to_owned());
    node.mesh.set_members(members);
}

/// Asks until the cluster knows this node at its address.
async fn join(node: &Node, mut contacts: Vec<String>) {
    let (me, address) = (node.mesh.me(), node.mesh.address());
    if let Some(roster) = node.view.applied().1 {
        match roster.members.nodes.iter().find(|member| member.id == me) {
            Some(member) if member.address == address => return,
            Some(_) => contacts.push(address.to_owned()),
            None => {
                return log::warn!(
                    "this node is not among its cluster's members: if it has been removed, empty its data directory to join again"
                );
            }
        }
    } else {
        contacts.retain(|contact| contact != address);
    }
    let mut troubles = BTreeMap::new();
    loop {
        let inviter = node.inviter.borrow().clone();
        for contact in inviter.iter().chain(&contacts) {
            match apply_at(node, contact).await {
                Ok(reply) if reply.leader.is_none() => {
                    if node.view.applied().1.is_none() {
                        let members = reply.members.nodes.into_iter();
                        set_members(node, members.map(|member| (member.id, member.address)));
                    }
                    return log::info!("joined the cluster through {contact}");
                }
                Ok(_) => {}
                Err(Refusal { text, .. }) => {
                    if troubles.insert(contact.clone(), text.clone()).as_ref() != Some(&text) {
                        log::warn!(
                            "cannot join through {contact} yet, and will keep trying: {text}"
                        );
                    }
                }
            }
        }
        sleep(JOIN_RETRY).await;
    }
}

/// Asks one node for admission, and then the leader that it names.
async fn apply_at(node: &Node, contact: &str) -> Result<Reply, Refusal> {
    let (me, own) = (node.mesh.me(), node.mesh.address());
    let ask = |address: String| async move {
        if address == own {
            return members::admit(node, me, address).await;
        }
        let call = Call { node: me, name: own.to_owned(), ..Call::new(Verb::Join) };
        Reply::decode(node.mesh.call_address(&address, call.encode().into(), CHANGE_TIME_MAX).await)
    };
    match ask(contact.to_owned()).await? {
        Reply { leader: Some(leader), .. } => ask(leader).await,
        reply => Ok(reply),
    }
}

/// Calls at the address of each member that is missing, in case it has lost its data.
async fn invite(node: &Node) {
    let call = Call { name: node.mesh.address().to_owned(), ..Call::new(Verb::Invite) };
    loop {
        sleep(ROUND).await;
        for missing in node.mesh.topology().nodes.values().filter(|known| !known.reachable) {
            let body = call.encode().into();
            tokio::spawn(node.mesh.call_address(&missing.address, body, INVITATION_TIME));
        }
    }
}

/// Promotes learners, and purges what retention has passed. Ends with consensus.
async fn tend(node: &Node, raft: &Raft) {
    loop {
        let caught_up = members::metrics(raft).last_log_index;
        sleep(ROUND).await;
        if raft.is_leader()
            && let Err(why) = members::promote(node, caught_up).await
        {
            log::debug!("{}", why.text);
        }
        let (seen, wanted) = (members::metrics(raft), node.scribe.status.lock().purge_wanted);
        let triggered = if types::stamp_of(seen.snapshot).index < wanted {
            raft.trigger().snapshot().await
        } else {
            Ok(())
        };
        let possible = wanted.min(types::stamp_of(seen.snapshot).index);
        let purged = match possible > types::stamp_of(seen.purged).index {
            true => raft.trigger().purge_log(possible - 1).await,
            false => Ok(()),
        };
        if triggered.and(purged).is_err() {
            return;
        }
    }
}
