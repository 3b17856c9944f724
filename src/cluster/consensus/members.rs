//! Who is in a group and who leads it, and the changes that its leader can make to that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, RaftMetrics, ServerState};
use tokio::time::timeout;

use super::proposals::renew_lease;
use super::replica::Replica;
use super::types::{self, Types};
use crate::cluster::wire::{CHANGE_TIME_MAX, failed};
use crate::refusal::Refusal;
use crate::store::node::{Ballot, Change, Members, Stamp};

/// A successor that does not lead by then has to win an election.
const HAND_OVER_TIME_MAX: Duration = Duration::from_secs(2);

/// A group as one replica sees it.
pub(crate) struct Standing {
    pub(crate) ballot: Ballot,
    pub(crate) leader: Option<u64>,
    /// It leads, and has not given that up.
    pub(crate) leads: bool,
    /// The latest in its log, which may not be committed, and the entry that has them.
    pub(crate) members: Members,
    pub(crate) set_by: Stamp,
    pub(crate) last_index: u64,
    /// On the leader: the last index that each other member is known to have.
    pub(crate) matched: BTreeMap<u64, u64>,
}

impl Replica {
    pub(crate) fn standing(&self) -> Standing {
        let seen = self.raft.metrics().borrow_watched().clone();
        let (ballot, runs) = (types::ballot_of(&seen.vote), seen.running_state.is_ok());
        let matched = seen.replication.into_iter().flatten();
        Standing {
            ballot,
            leader: seen.current_leader.filter(|_| runs),
            leads: runs
                && seen.state == ServerState::Leader
                && *self.abdicated.lock() != Some(seen.current_term),
            members: types::members_of(seen.membership_config.membership()),
            set_by: types::stamp_of(*seen.membership_config.log_id()),
            last_index: seen.last_log_index.map_or(0, |index| index + 1),
            matched: matched.map(|(id, last)| (id, types::stamp_of(last).index)).collect(),
        }
    }

    /// Only a replica that is awake starts elections.
    pub(crate) fn set_awake(&self, awake: bool) {
        self.raft.runtime_config().tick(awake);
    }

    pub(crate) fn last_entry(&self) -> Stamp {
        self.log.last()
    }

    /// Stands for election at once, unless it has already done so after voting thus.
    pub(crate) async fn stand(&self, ballot: Ballot) {
        if self.stood.lock().replace(ballot) != Some(ballot) {
            // It fails only once consensus has ended, which is reported.
            self.raft.trigger().elect(false).await.ok();
        }
    }

    pub(crate) fn stand_no_more(&self) {
        self.raft.runtime_config().elect(false);
    }

    /// Tells the other members who leads, and how much is committed.
    pub(crate) async fn send_heartbeat(&self) {
        // It fails only once consensus has ended, which is reported.
        self.raft.trigger().heartbeat().await.ok();
    }

    /// Returns once this replica has applied it.
    pub(crate) async fn write(&self, change: Change) -> Result<(), Refusal> {
        self.proposer.write(change).await
    }

    /// Makes a replica a learner, in place of all that had its address.
    pub(crate) async fn admit(&self, id: u64, address: &str) -> Result<(), Refusal> {
        self.change(admission(&self.standing().members, id, address), false).await
    }

    /// Also finishes a change of voters that an earlier leader began.
    pub(crate) async fn promote(&self, learners: BTreeSet<u64>) -> Result<(), Refusal> {
        self.change(ChangeMembers::AddVoterIds(learners), true).await
    }

    pub(crate) async fn demote(&self, voter: u64) -> Result<(), Refusal> {
        self.change(ChangeMembers::RemoveVoters(BTreeSet::from([voter])), true).await
    }

    pub(crate) async fn dismiss(&self, id: u64) -> Result<(), Refusal> {
        self.change(removal(&self.standing().members, [id].into_iter()), false).await
    }

    /// Returns once another replica leads. It cannot be called off: if `heir_goes` first, or the
    /// time runs out, this one gives up its claim so that the others elect.
    pub(crate) async fn hand_over(
        &self,
        heir: u64,
        heir_goes: impl Future<Output = ()>,
    ) -> Result<(), Refusal> {
        let current_term = || self.raft.metrics().borrow_watched().current_term;
        // A second heir in one term would stand against the first.
        let term = current_term();
        if self.offered.lock().replace(term) != Some(term) {
            self.raft.trigger().transfer_leader(heir).await.map_err(failed)?;
        }
        // Read again: a claim that outlived its hand-over would keep the group from electing.
        let term = current_term();
        let passed =
            |seen: &RaftMetrics<Types>| seen.current_leader.is_some_and(|id| id != seen.id);
        let wait = self.raft.wait(Some(HAND_OVER_TIME_MAX));
        let has_passed = tokio::select! {
            biased;
            waited = wait.metrics(passed, "hand over") => waited.is_ok(),
            () = heir_goes => false,
        };
        *self.abdicated.lock() = Some(term);
        self.changed.send_replace(());
        has_passed.then_some(()).ok_or_else(|| failed("no other node took the lead in time"))
    }

    /// With `retain`, voters that are removed stay as learners.
    async fn change(
        &self,
        change: ChangeMembers<u64, String>,
        retain: bool,
    ) -> Result<(), Refusal> {
        let refusal = |cause| {
            failed(format!("the members of {} cannot be changed just now: {cause}", self.group))
        };
        // A change of voters takes two entries, and no other change may come between them.
        let _turn = self.changing.try_lock().map_err(|_| refusal("another change is under way"))?;
        renew_lease(&self.raft).await;
        match timeout(CHANGE_TIME_MAX, self.raft.change_membership(change, retain)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => {
                log::debug!("a change of members was refused: {error}");
                Err(refusal("another change, or an election, is under way"))
            }
            Err(_) => Err(refusal("no majority has confirmed it")),
        }
    }
}

pub(super) fn admission(members: &Members, id: u64, address: &str) -> ChangeMembers<u64, String> {
    let arrival = ChangeMembers::SetNodes(BTreeMap::from([(id, address.to_owned())]));
    ChangeMembers::Batch(vec![removal(members, members.others_at(address, id)), arrival])
}

fn removal(members: &Members, ids: impl Iterator<Item = u64>) -> ChangeMembers<u64, String> {
    let (voters, learners) = ids.partition(|id| members.votes(*id));
    ChangeMembers::Batch(vec![
        ChangeMembers::RemoveVoters(voters),
        ChangeMembers::RemoveNodes(learners),
    ])
}
