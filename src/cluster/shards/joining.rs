//! How a replica gets into its group: it asks the leader, which makes it a learner.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::host::Host;
use super::pulse;
use crate::cluster::consensus::Replica;
use crate::cluster::wire::{self, CHANGE_TIME_MAX, Call, Group, Reply, Verb, failed, no_leader};
use crate::refusal::Refusal;

/// An empty directory waits this long for an invitation before it founds a cluster.
pub(super) const INVITATION_TIME: Duration = Duration::from_secs(1);
const INVITATION_INTERVAL: Duration = Duration::from_millis(200);
const JOIN_RETRY: Duration = Duration::from_millis(100);

/// Asks at each of these addresses, until the cluster knows this node at its own.
pub(super) async fn join_cluster(host: Arc<Host>, root: Arc<Replica>, mut contacts: Vec<String>) {
    let own = host.mesh.address();
    match root.view.applied().1.map(|roster| roster.members.address_of(root.id).map(str::to_owned))
    {
        Some(Some(address)) if address != own => contacts.push(own.to_owned()),
        Some(_) => return,
        None => contacts.retain(|contact| contact != own),
    }
    let mut troubles = BTreeMap::new();
    loop {
        let inviter = host.inviter.borrow().clone();
        for contact in inviter.iter().chain(&contacts) {
            match apply_at(&host, &root, contact).await {
                Ok(reply) if reply.leader.is_none() => {
                    if root.view.applied().1.is_none() {
                        pulse::set_members(&host, reply.members.nodes);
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

/// Asks once, unless the shard has this replica already. Returns whether it asked.
pub(super) async fn join_shard(host: &Host, replica: &Replica) -> Result<bool, Refusal> {
    let own = host.mesh.address();
    let is_known = host
        .board
        .lock()
        .roster(replica.group)
        .is_some_and(|roster| roster.members.address_of(replica.id) == Some(own));
    let Some(leader) = host.leader(replica.group).filter(|_| !is_known) else { return Ok(false) };
    if leader == host.mesh.me() {
        return admit(host, replica, replica.id, own.to_owned()).await.map(|_| true);
    }
    wire::ask(&host.mesh, leader, application(host, replica), CHANGE_TIME_MAX).await.map(|_| true)
}

/// Makes a replica a learner, in place of any that had its address. Another than the leader only
/// says who that is.
pub(super) async fn admit(
    host: &Host,
    own: &Replica,
    id: u64,
    address: String,
) -> Result<Reply, Refusal> {
    let (group, standing) = (own.group, own.standing());
    if !standing.leads {
        let leader = standing.leader.and_then(|leader| standing.members.address_of(leader));
        return Ok(Reply {
            leader: Some(leader.ok_or_else(no_leader)?.into()),
            ..Reply::default()
        });
    }
    if standing.members.address_of(id) != Some(&address) {
        let replaced: Vec<_> = standing.members.others_at(&address, id).collect();
        if replaced.iter().any(|old| host.board.lock().host_of(group, *old).is_some()) {
            return Err(failed(format!("a running node has the address {address}")));
        }
        own.admit(id, &address).await?;
        match replaced.is_empty() {
            true => log::info!("{address} has joined {group}"),
            false => log::warn!("{address} has lost its copy of {group}, and rebuilds it"),
        }
    }
    Ok(Reply { members: own.standing().members, ..Reply::default() })
}

/// Calls at the address of each member that is missing, in case it has lost its data.
pub(super) async fn invite(host: Arc<Host>) {
    let call =
        Call { name: host.mesh.address().to_owned(), ..Call::new(Verb::Invite, Group::ROOT) };
    let mut changed = host.changed.subscribe();
    loop {
        let mut missing = host.board.lock().topology().nodes.clone();
        missing.retain(|_, node| !node.reachable);
        for node in missing.values() {
            tokio::spawn(host.mesh.call_address(
                &node.address,
                call.encode().into(),
                INVITATION_TIME,
            ));
        }
        if !missing.is_empty() {
            sleep(INVITATION_INTERVAL).await;
        } else if changed.changed().await.is_err() {
            return;
        }
    }
}

/// Asks one node for admission, and then the leader that it names.
async fn apply_at(host: &Host, root: &Replica, contact: &str) -> Result<Reply, Refusal> {
    let ask = |address: String| async move {
        if address == host.mesh.address() {
            return admit(host, root, root.id, address).await;
        }
        let body = application(host, root).into();
        Reply::decode(host.mesh.call_address(&address, body, CHANGE_TIME_MAX).await)
    };
    match ask(contact.to_owned()).await? {
        Reply { leader: Some(leader), .. } => ask(leader).await,
        reply => Ok(reply),
    }
}

fn application(host: &Host, replica: &Replica) -> Vec<u8> {
    let name = host.mesh.address().to_owned();
    Call { node: replica.id, name, ..Call::new(Verb::Join, replica.group) }.encode()
}
