//! Between a durable's feed and the store: reads one way, and settlements the other.

use std::time::Instant;

use super::Engine;
use super::groups::{Fed, Team};
use super::storage::{FETCH_RETRY, FETCH_ROOM_BYTES_MIN, Purpose};
use super::timers::Timer;
use crate::dispatch::Feed;
use crate::refusal::Refusal;
use crate::session::GroupKey;
use crate::store::{DurableId, Fetch, Fetched, Request, Settle};

/// With this many of a durable's settlements under way, its feed gathers what follows into one.
pub(super) const SETTLES_MAX: usize = 64;

impl Engine {
    pub(super) fn list_feed(&mut self, key: GroupKey) {
        if let Some(fed) = &mut self.groups[key].fed
            && !std::mem::replace(&mut fed.listed, true)
        {
            self.listed_feeds.push(key);
        }
    }

    pub(super) fn change_feed(&mut self, id: DurableId, change: impl FnOnce(&mut Feed)) {
        if let Some(key) = self.durables_team(id)
            && let Some(fed) = &mut self.groups[key].fed
        {
            change(&mut fed.feed);
            self.list_feed(key);
        }
    }

    pub(super) fn wake_feed(&mut self, key: GroupKey, due: Instant) {
        if let Some(Team { fed: Some(fed), dispatch, .. }) = self.groups.get_mut(key)
            && fed.wake_at.take_if(|at| *at == due).is_some()
        {
            fed.feed.pass_time(dispatch.at(self.now));
            self.touch_idle_members(key);
            self.serve_group(key);
        }
    }

    /// Gives the store what feeds have for it, once for each batch of input.
    pub(super) fn serve_feeds(&mut self) {
        while let Some(key) = self.listed_feeds.pop() {
            let Some(fed) = self.groups.get_mut(key).and_then(|team| team.fed.as_mut()) else {
                continue;
            };
            fed.listed = false;
            let Some(storage) = &mut self.storage else { continue };
            let id = fed.durable;
            if storage.durables.get(&id).is_some_and(|own| own.settles_under_way >= SETTLES_MAX) {
                storage.withholding.insert(id);
            } else {
                let settle = fed.feed.take_settle();
                self.submit_settle(id, settle);
            }
            self.fetch_for_feed(key);
        }
    }

    /// Gives the store every settlement, however many are under way, so that a call follows them.
    pub(super) fn settle_all(&mut self) {
        self.serve_feeds();
        let withholding = self.storage.as_mut().map(|own| std::mem::take(&mut own.withholding));
        for id in withholding.into_iter().flatten() {
            let fed = self.durables_team(id).and_then(|key| self.groups[key].fed.as_mut());
            let settle = fed.and_then(|fed| fed.feed.take_settle());
            self.submit_settle(id, settle);
        }
    }

    /// A durable has lost its last member. All that was in memory will be read again.
    pub(super) fn drop_feed(&mut self, mut fed: Box<Fed>) {
        self.submit_settle(fed.durable, fed.feed.take_settle());
        if let Some(durable) = self.durable_mut(fed.durable) {
            durable.team = None;
        }
    }

    pub(super) fn submit_settle(&mut self, id: DurableId, settle: Option<Settle>) {
        if let Some(settle) = settle
            && let Some(durable) = self.durable_mut(id)
        {
            durable.settles_under_way += 1;
            self.stats.dead_letters += settle.dead.len() as u64;
            self.ask_store(Request::Settle(settle), Purpose::Settle(id));
        }
    }

    pub(super) fn settled(&mut self, id: DurableId, outcome: Result<(), Refusal>) {
        if let Err(why) = outcome {
            log::error!("acks were not stored, so their messages may come again: {}", why.text);
        }
        if let Some(durable) = self.durable_mut(id) {
            durable.settles_under_way -= 1;
        }
        self.change_feed(id, |_| {});
    }

    fn fetch_for_feed(&mut self, key: GroupKey) {
        let Team { fed: Some(fed), dispatch, .. } = &mut self.groups[key] else { return };
        let Some(durable) =
            self.storage.as_ref().and_then(|storage| storage.durables.get(&fed.durable))
        else {
            return;
        };
        if self.budget.room_with_reserve() < FETCH_ROOM_BYTES_MIN {
            fed.paused_until = Some(self.now + FETCH_RETRY);
        }
        let paused_until = fed.paused_until.filter(|until| self.now < *until);
        // A new feed starts from what the store holds, so the acks of the last must be in it.
        let waits = paused_until.is_some()
            || self.closing_at.is_some()
            || !fed.feed.has_started() && durable.settles_under_way > 0;
        let mut fetches = Vec::new();
        if !waits {
            let scans = std::iter::from_fn(|| fed.feed.next_scan(dispatch.at(self.now)));
            fetches.extend(scans.map(|(shard, scan)| (scan, Purpose::Scan(key, shard))));
            fetches.extend(fed.feed.next_refetch(dispatch).zip(Some(Purpose::Refetch(key))));
        }
        if let Some(due) = fed.feed.due().into_iter().chain(paused_until).min()
            && fed.wake_at.is_none_or(|at| due < at)
        {
            fed.wake_at = Some(due);
            self.timers.set(due, Timer::Feed(key));
        }
        for (fetch, purpose) in fetches {
            let level = self.mean_level([self.groups[key].pool].into_iter()).round() as u8;
            self.ask_store(Request::Fetch(Fetch { level, ..fetch }), purpose);
        }
    }

    /// `scanned` is the shard of a scan, and `None` for a refetch.
    pub(super) fn feed_fetched(
        &mut self,
        key: GroupKey,
        scanned: Option<u16>,
        outcome: Result<Fetched, Refusal>,
    ) {
        let Some(Team { fed: Some(fed), dispatch, name, .. }) = self.groups.get_mut(key) else {
            return;
        };
        match (outcome, scanned) {
            (Ok(fetched), Some(shard)) => fed.feed.scanned(dispatch.at(self.now), shard, &fetched),
            (Ok(fetched), None) => fed.feed.refetched(dispatch.at(self.now), &fetched),
            (Err(why), _) => {
                if fed.paused_until.is_none_or(|at| at + 4 * FETCH_RETRY < self.now) {
                    log::error!(
                        "cannot read the durable {name:?}, and will keep trying: {}",
                        why.text
                    );
                }
                fed.feed.fetch_failed(scanned);
                fed.paused_until = Some(self.now + FETCH_RETRY);
            }
        }
        self.serve_group(key);
    }
}
