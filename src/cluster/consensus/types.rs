//! openraft's types, and ours turned into them. Our indexes count from 1, and its from 0.

use std::collections::BTreeMap;
use std::{fmt, io};

use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use openraft::{EntryPayload, LogId, Membership, Vote};
use serde::{Deserialize, Serialize};

use crate::cluster::wire;
use crate::store::node::{Ballot, Change, Logged, Members, Peer, Roster, Stamp, Voters};

openraft::declare_raft_types!(pub(super) Types: D = Proposal, R = (), Node = String);

pub(super) type Entry = EntryOf<Types>;
pub(super) type EntryId = LogIdOf<Types>;

/// A change, and the time at which the leader took it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Vec<u8>", try_from = "Vec<u8>")]
pub(super) struct Proposal {
    pub(super) time_ms: u64,
    pub(super) change: Change,
}

/// `None` for the default stamp, which comes before the first entry.
pub(super) fn id_of(stamp: Stamp) -> Option<EntryId> {
    let leader = LeaderId { term: stamp.term, node_id: stamp.leader };
    Some(LogId::new(leader, stamp.index.checked_sub(1)?))
}

pub(super) fn stamp_of(id: Option<EntryId>) -> Stamp {
    let stamp = |EntryId { leader_id, index }| Stamp {
        index: index + 1,
        term: leader_id.term,
        leader: leader_id.node_id,
        time_ms: 0,
    };
    id.map(stamp).unwrap_or_default()
}

pub(super) fn vote_of(Ballot { term, node, won }: Ballot) -> VoteOf<Types> {
    if won { Vote::new_committed(term, node) } else { Vote::new(term, node) }
}

pub(super) fn ballot_of(vote: &VoteOf<Types>) -> Ballot {
    Ballot { term: vote.leader_id.term, node: vote.leader_id.node_id, won: vote.committed }
}

pub(super) fn entry_of(Logged { stamp, change }: Logged) -> io::Result<Entry> {
    let log_id = id_of(stamp).ok_or_else(|| io::Error::other("an entry has no index"))?;
    let payload = if change.command.is_empty() {
        EntryPayload::Blank
    } else if let Some(members) = change.members() {
        EntryPayload::Membership(membership_of(members)?)
    } else {
        EntryPayload::Normal(Proposal { time_ms: stamp.time_ms, change })
    };
    Ok(Entry { log_id, payload })
}

pub(super) fn logged_of(entry: Entry) -> Logged {
    let (time_ms, change) = match entry.payload {
        EntryPayload::Blank => (0, Change::default()),
        EntryPayload::Membership(membership) => (0, Change::of_members(members_of(&membership))),
        EntryPayload::Normal(Proposal { time_ms, change }) => (time_ms, change),
    };
    Logged { stamp: Stamp { time_ms, ..stamp_of(Some(entry.log_id)) }, change }
}

pub(super) fn members_of(membership: &Membership<u64, String>) -> Members {
    let voters = membership.get_joint_config().iter();
    let nodes = membership.nodes().map(|(id, address)| Peer { id: *id, address: address.clone() });
    Members {
        voters: voters.map(|ids| Voters { ids: ids.iter().copied().collect() }).collect(),
        nodes: nodes.collect(),
    }
}

pub(super) fn meta_of(
    (last, roster): (Stamp, Option<Roster>),
) -> io::Result<SnapshotMetaOf<Types>> {
    let last_membership = match roster {
        Some(Roster { set_by, members }) => {
            StoredMembershipOf::<Types>::new(id_of(set_by), membership_of(members)?)
        }
        None => StoredMembershipOf::<Types>::default(),
    };
    Ok(SnapshotMetaOf::<Types> { last_log_id: id_of(last), last_membership })
}

fn membership_of(Members { voters, nodes }: Members) -> io::Result<Membership<u64, String>> {
    let voters = voters.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
    let nodes: BTreeMap<_, _> = nodes.into_iter().map(|node| (node.id, node.address)).collect();
    Membership::new(voters, nodes).map_err(io::Error::other)
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a change with {} messages", self.change.count)
    }
}

// openraft requires that a proposal can be serialized, though it never does so itself.
impl From<Proposal> for Vec<u8> {
    fn from(Proposal { time_ms, change }: Proposal) -> Vec<u8> {
        let mut out = Vec::new();
        wire::put_entry(&Logged { stamp: Stamp { time_ms, ..Stamp::default() }, change }, &mut out);
        out
    }
}

impl TryFrom<Vec<u8>> for Proposal {
    type Error = io::Error;

    fn try_from(bytes: Vec<u8>) -> io::Result<Proposal> {
        let Logged { stamp, change } = wire::take_entry(&mut bytes.into())?;
        Ok(Proposal { time_ms: stamp.time_ms, change })
    }
}
