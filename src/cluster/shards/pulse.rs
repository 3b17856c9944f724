//! The node's one heartbeat, which tells the others of all its replicas. It also wakes the
//! replicas that have lost their leader, and tells the mesh and the engine who the members are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::host::{Host, Outlook};
use crate::cluster::consensus::Replica;
use crate::cluster::mesh::Topology;
use crate::cluster::wire::{self, Call, Group, Report, Verb};
use crate::store::node::Peer;

/// News goes out at once. The beat carries sizes and indexes, and repeats what may have been lost.
const BEAT: Duration = Duration::from_secs(1);
/// While a replica has no leader, the growth of its log is news too, and nothing signals that.
const LEADERLESS_LOOK: Duration = Duration::from_millis(50);

pub(super) async fn run(host: Arc<Host>, root: Arc<Replica>) {
    let mut changed = host.changed.subscribe();
    let (mut beat_at, mut told, mut outlook) = (Instant::now(), Topology::default(), None);
    loop {
        let is_due = Instant::now() >= beat_at;
        if is_due {
            beat_at = Instant::now() + BEAT;
            host.changed.send_replace(());
        }
        changed.mark_unchanged();
        follow_root(&host, &root, &mut outlook);
        let (report, topology) = (host.report(), host.board.lock().topology().clone());
        let is_leaderless = report.replicas.iter().any(|replica| replica.leaderless_at.is_some());
        if host.note(host.mesh.me(), report.clone()) || is_due || topology != told {
            spread(&host, report, &topology);
            told = topology;
        }
        for replica in host.replicas() {
            rouse(&host, &replica).await;
        }
        tokio::select! {
            _ = changed.changed() => {}
            () = sleep_until(beat_at) => {}
            () = sleep(LEADERLESS_LOOK), if is_leaderless => {}
        }
    }
}

pub(super) fn set_members(host: &Host, members: Vec<Peer>) {
    let (me, address) = (host.mesh.me(), host.mesh.address());
    // Another node at this address is the one that this has replaced.
    let others = members.into_iter().filter(|peer| peer.address != address);
    let mut members: BTreeMap<_, _> = others.map(|peer| (peer.id, peer.address)).collect();
    members.insert(me, address.to_owned());
    host.mesh.set_members(members);
}

fn follow_root(host: &Host, root: &Replica, known: &mut Option<Outlook>) {
    let standing = root.standing();
    let voters =
        standing.members.voters.last().map(|voters| voters.ids.clone()).unwrap_or_default();
    // A replica that cannot write its vote does not learn of its successor by itself.
    let is_led = host.board.lock().is_led(Group::ROOT, standing.ballot);
    let leader = host.leader(Group::ROOT).filter(|_| is_led).or(standing.leader);
    let outlook = Outlook { leader, voters, leaving: root.view.plan().leaving };
    if known.replace(outlook.clone()).as_ref() != Some(&outlook) {
        host.observer.set_outlook(outlook);
    }
    if !standing.members.nodes.is_empty() {
        set_members(host, standing.members.nodes);
    }
}

fn spread(host: &Arc<Host>, report: Report, topology: &Topology) {
    let body = Call { report: Some(report), ..Call::new(Verb::Report, Group::ROOT) }.encode();
    let others =
        topology.nodes.iter().filter(|(id, node)| node.reachable && **id != host.mesh.me());
    for (id, _) in others {
        let (host, reply) = (host.clone(), wire::ask(&host.mesh, *id, body.clone(), BEAT));
        tokio::spawn(async move {
            // One that is lost is made up for by the next.
            if let Some(roster) = reply.await.ok().and_then(|reply| reply.roster) {
                let mut rumour = host.rumour.lock();
                if rumour.as_ref().is_none_or(|known| known.set_by.rank() < roster.set_by.rank()) {
                    *rumour = Some(roster);
                }
            }
        });
    }
}

async fn rouse(host: &Host, replica: &Replica) {
    let standing = replica.standing();
    let (is_led, candidate, some_lag) = {
        let board = host.board.lock();
        let members = board.replicas(replica.group).map(|(_, member)| member);
        let mut members = members.filter(|member| standing.members.has(member.id));
        let index = replica.view.index();
        (
            board.is_led(replica.group, standing.ballot),
            board.candidate(replica.group, &standing.members).map(|one| (one.id, one.ballot)),
            members.any(|member| member.ballot != standing.ballot || member.applied < index),
        )
    };
    replica.set_awake(!is_led);
    if !is_led && candidate == Some((replica.id, standing.ballot)) {
        replica.stand(standing.ballot).await;
    }
    if standing.leads && some_lag {
        replica.send_heartbeat().await;
    }
}
