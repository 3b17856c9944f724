//! What comes down an uplink: deliveries, gaps and answers.

use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Datagram, Done, Ended, NoticeKind};
use niobus_codec::deliver::{Marks, Run};
use niobus_codec::fields::{Fields, Malformed};

use super::uplinks::SHADOW_QUEUE;
use crate::engine::dispatching::Source;
use crate::engine::{Caller, Engine};
use crate::refusal::Refusal;
use crate::session::{QueueKey, Records};

impl Engine {
    pub(super) fn take_from_shadow(
        &mut self,
        id: u64,
        datagram: Datagram<'_>,
    ) -> Result<(), Malformed> {
        let Some(&key) =
            self.federation.as_ref().and_then(|federation| federation.uplinks.get(&id))
        else {
            return Ok(());
        };
        let session = self.queues[key].session;
        match datagram {
            Datagram::Deliver(runs) => self.take_runs(key, id, runs)?,
            Datagram::Gap(gap) => self.take_gap(key, gap.count),
            Datagram::Done(Done { code: None, .. }) => {
                self.uplink_mut(key, id).into_iter().for_each(|uplink| uplink.confirmed += 1);
                self.answer_confirmed(key);
            }
            Datagram::Done(Done { code: Some(code), text, .. })
            | Datagram::Ended(Ended { code, text, .. }) => {
                self.take_refusal(key, id, Refusal { code, text });
            }
            Datagram::Notice(notice) if notice.kind == NoticeKind::PublisherStopped => {
                self.send(session, &Datagram::Notice(notice))
            }
            Datagram::Notice(notice) => {
                self.uplink_mut(key, id)
                    .into_iter()
                    .for_each(|uplink| uplink.clear = notice.kind == NoticeKind::Drained);
                self.touch(session);
            }
            _ => {}
        }
        Ok(())
    }

    fn take_runs(&mut self, key: QueueKey, id: u64, mut runs: &[u8]) -> Result<(), Malformed> {
        let mut received = (0, 0);
        while !runs.is_empty() {
            let run = Run::take(&mut runs)?;
            let marks = Marks::read_fields(run.fields)?;
            let records = Records::new(run.records, run.count).marked(Marks { origin: 0, ..marks });
            received = (received.0 + run.count, received.1 + run.records.len() as u64);
            if let Some(first) = marks.position.filter(|_| marks.attempt > 0) {
                self.note_sent(key, first.plus(run.count.into()));
            }
            let queue = &mut self.queues[key];
            match queue.group {
                Some(group) => self.offer_to_group(group, &records, Source::Remote(marks.origin)),
                None => queue.push(
                    run.subscription.saturating_sub(SHADOW_QUEUE),
                    &records,
                    &self.budget,
                    self.now,
                ),
            }
        }
        self.list_if_ready(key);
        if !self.queues[key].is_remote_member
            && let Some(uplink) = self.uplink_mut(key, id)
        {
            uplink.owed = (uplink.owed.0 + received.0, uplink.owed.1 + received.1);
            self.repay(key, (0, 0), false);
        }
        Ok(())
    }

    pub(super) fn take_gap(&mut self, key: QueueKey, count: u64) {
        match self.queues[key].group {
            Some(group) => self.report_gap(key, group, count),
            None => {
                self.queues[key].push_gap(count);
                self.list_if_ready(key);
            }
        }
    }

    fn take_refusal(&mut self, key: QueueKey, id: u64, why: Refusal) {
        let Some(node) = self.uplink_mut(key, id).map(|uplink| uplink.node) else { return };
        let Some(answered) = self.bridge_mut(key).map(|bridge| bridge.answered) else { return };
        let queue = &self.queues[key];
        let (session, subscription) = (queue.session, queue.id);
        // A client that is renewing its subscription would take a passing failure for the end of it.
        if queue.group.is_some() || why.code.is_retryable() {
            log::debug!("a subscription at node {node:x} will be tried again: {}", why.text);
            self.drop_uplink(key, node, false);
            self.answer_confirmed(key);
            return self.tidy_later(key);
        }
        if answered > 0 {
            self.send(
                session,
                &Datagram::Ended(Ended { subscription, code: why.code, text: why.text.clone() }),
            );
        }
        for index in answered..self.queues[key].selectors.len() {
            self.respond(Caller::Session(session, subscription + index as u32), Err(why.clone()));
        }
        self.unsubscribe(session, subscription);
    }

    pub(super) fn answer_confirmed(&mut self, key: QueueKey) {
        let Some(bridge) =
            self.federation.as_mut().and_then(|federation| federation.bridges.get_mut(&key))
        else {
            return;
        };
        let alone = if bridge.is_member() { 0 } else { self.queues[key].selectors.len() };
        let confirmed = bridge.uplinks.iter().map(|uplink| uplink.confirmed).min().unwrap_or(alone);
        let news = bridge.answered..confirmed;
        bridge.answered = bridge.answered.max(confirmed);
        let members =
            if bridge.answered > 0 { std::mem::take(&mut bridge.waiting) } else { Vec::new() };
        for (queue, index) in
            news.map(|index| (key, index)).chain(members.into_iter().map(|member| (member, 0)))
        {
            if let Some(found) = self.queues.get(queue) {
                let caller = Caller::Session(found.session, found.id + index as u32);
                self.respond(
                    caller,
                    Ok(Answer { text: self.warnings(queue, index), ..Answer::default() }),
                );
            }
        }
    }
}
