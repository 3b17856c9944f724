//! The task that takes the engine's requests, and sends each change to its group's leader.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use niobus_codec::record::{Envelope, Record};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;

use super::durables::{self, Clerk, Errand};
use super::fetching::Fetcher;
use super::host::Host;
use super::line::{Kind, Line};
use super::{governing, listing};
use crate::cluster::mesh::NodeId;
use crate::cluster::wire::{self, Call, Group, Reply, Verb};
use crate::refusal::Refusal;
use crate::store::node::{Barriers, Change, Logged};
use crate::store::{
    Answer, Append, Event, Layout, Outcome, Request, Settle, Sink, Ticket, stopping,
};

/// The engine hears of what has happened after this many inputs at the latest.
const ROUND_INPUTS_MAX: usize = 256;
const PROPOSE_TIME_MAX: Duration = Duration::from_secs(6);
/// At a stop, for changes that are under way.
const FINISH_TIME_MAX: Duration = Duration::from_secs(2);
const SLEEP_MAX: Duration = Duration::from_secs(60);
/// Where messages wait on a node that has yet to learn which shards there are. It has no leader.
const UNKNOWN_SHARD: Group = Group(u16::MAX - 1);

pub(super) enum Input {
    Requests(Vec<(Ticket, Request)>),
    /// To the proposals that were sent in this sending of the group's line.
    Reply(Group, u64, Box<Result<Reply, Refusal>>),
    Stop,
}

pub(super) struct Desk {
    host: Arc<Host>,
    inputs: UnboundedSender<Input>,
    clerk: Clerk,
    /// Each comes from a request that is under way.
    errands: UnboundedReceiver<Errand>,
    fetcher: Arc<Fetcher>,
    sink: Sink,
    layout: Layout,
    /// New at each start.
    stream: u64,
    /// With the node that each last sent to.
    lines: BTreeMap<Group, (Line<Waiter>, Option<NodeId>)>,
    barriers: Barriers,
    events: Vec<Event>,
    stop_at: Option<Instant>,
}

/// Who gets a change's outcome.
enum Waiter {
    Engine(Ticket),
    /// The engine too, once the root has the value.
    Retaining(Ticket, Append),
    Task(oneshot::Sender<Outcome>),
}

impl Desk {
    pub(super) fn new(
        host: Arc<Host>,
        inputs: UnboundedSender<Input>,
        sink: Sink,
    ) -> io::Result<Desk> {
        let (clerk, errands) = Clerk::new(host.clone());
        Ok(Desk {
            fetcher: Arc::new(Fetcher::new(host.clone(), sink.clone())),
            host,
            inputs,
            clerk,
            errands,
            sink,
            layout: Layout::default(),
            stream: getrandom::u64()?,
            lines: BTreeMap::new(),
            barriers: Barriers::default(),
            events: Vec::new(),
            stop_at: None,
        })
    }

    pub(super) async fn run(mut self, mut inputs: UnboundedReceiver<Input>) {
        let (mut round, mut changed) = (Vec::new(), self.host.changed.subscribe());
        while self.stop_at.is_none_or(|at| Instant::now() < at && self.has_work_to_finish()) {
            let wake_at = self.due_at().into_iter().chain(self.stop_at).min();
            tokio::select! {
                Some(Errand { group, kind, change, caller }) = self.errands.recv() => {
                    self.push(group, Waiter::Task(caller), kind, change);
                }
                _ = inputs.recv_many(&mut round, ROUND_INPUTS_MAX) => {}
                _ = changed.changed(), if wake_at.is_some() => {}
                () = tokio::time::sleep_until(wake_at.unwrap_or(Instant::now() + SLEEP_MAX).into()) => {}
            }
            self.learn_layout();
            round.drain(..).for_each(|input| self.take(input));
            self.answer_ready();
            self.send();
            self.tell();
        }
        let refusal = stopping();
        for (mut line, _) in std::mem::take(&mut self.lines).into_values() {
            let answers = line.give_up(&refusal, &mut self.barriers, false, Instant::now());
            answers.into_iter().for_each(|(waiter, outcome)| self.answer(waiter, outcome));
        }
        self.tell();
    }

    fn due_at(&self) -> Option<Instant> {
        self.lines.values().filter_map(|(line, _)| line.due_at()).min()
    }

    /// The root's only settlements are this node's catching up, which a stop makes needless.
    fn has_work_to_finish(&self) -> bool {
        self.lines.iter().any(|(group, (line, _))| {
            line.kinds().any(|kind| (*group, kind) != (Group::ROOT, Kind::Settle))
        })
    }

    fn learn_layout(&mut self) {
        if !self.layout.is_sharded() {
            self.layout =
                self.host.replica(Group::ROOT).map(|root| root.view.layout()).unwrap_or_default();
        }
        if self.layout.is_sharded()
            && let Some((line, _)) = self.lines.remove(&UNKNOWN_SHARD)
        {
            for (waiter, kind, change) in line.into_changes() {
                match change {
                    Ok(change) => self.push(self.shard_for(&change.records), waiter, kind, change),
                    Err(refusal) => self.answer(waiter, Err(refusal)),
                }
            }
        }
    }

    fn take(&mut self, input: Input) {
        let now = Instant::now();
        match input {
            Input::Requests(requests) => {
                requests
                    .into_iter()
                    .for_each(|(ticket, request)| self.take_request(ticket, request));
            }
            Input::Reply(group, sending, reply) => {
                let Some((line, _)) = self.lines.get_mut(&group) else { return };
                let reply = reply.unwrap_or_default();
                self.host.hear(group, reply.index);
                for told in reply.told {
                    line.resolve(told.number, told.into_outcome(), &mut self.barriers, now);
                }
                if !reply.accepted && sending == line.sending() {
                    line.resend_soon(now);
                }
            }
            Input::Stop => self.stop_at = Some(now + FINISH_TIME_MAX),
        }
    }

    fn take_request(&mut self, ticket: Ticket, request: Request) {
        let (host, clerk, fetcher) = (&self.host, &self.clerk, &self.fetcher);
        match request {
            Request::Append(append) => {
                let (shard, change) =
                    (self.shard_for(&append.records), Change::append(&append, None));
                let kind = Kind::of(&append);
                let first = Record::take(&mut &append.records[..]);
                let waiter = match first.is_ok_and(|record| Envelope::skim(record.fields).retain) {
                    true => Waiter::Retaining(ticket, append),
                    false => Waiter::Engine(ticket),
                };
                self.push(shard, waiter, kind, change);
            }
            Request::Settle(settle) => self.settle(ticket, &settle),
            Request::CatchUp => self.later(ticket, durables::catch_up(clerk.clone())),
            Request::Create { spec, from } => {
                self.later(ticket, durables::create(clerk.clone(), spec, from))
            }
            Request::Delete { name } => self.later(ticket, durables::delete(clerk.clone(), name)),
            Request::Revive { name, position, discard } => {
                self.later(ticket, durables::revive(clerk.clone(), name, position, discard));
            }
            Request::Fetch(fetch) => self.later(ticket, fetcher.clone().fetch(fetch)),
            Request::ListDurables => self.later(ticket, listing::durables(host.clone())),
            Request::ListDeadLetters { name, after } => {
                self.later(ticket, listing::dead_letters(host.clone(), name, after));
            }
            Request::ListNodes => self.later(ticket, listing::nodes(host.clone())),
            Request::RemoveNode { address } => {
                self.later(ticket, governing::ask_to_remove(host.clone(), address))
            }
        }
    }

    fn settle(&mut self, ticket: Ticket, settle: &Settle) {
        let mut shards = settle.shards();
        let mut kind = Kind::Settle;
        if shards.is_empty() {
            let unsettled = self.lines.iter().filter(|(_, (line, _))| line.has_settlements());
            (shards, kind) = (unsettled.map(|(group, _)| group.0).collect(), Kind::Fence);
        }
        shards.retain(|shard| *shard < self.layout.shards);
        let mut outcomes = Vec::new();
        for shard in shards {
            let (caller, outcome) = oneshot::channel();
            self.push(Group(shard), Waiter::Task(caller), kind, Change::settle(shard, settle));
            outcomes.push(durables::outcome_of(outcome));
        }
        self.later(ticket, async {
            join_all(outcomes).await.into_iter().try_fold(Answer::Done, |_, next| next)
        });
    }

    fn shard_for(&self, mut records: &[u8]) -> Group {
        let topic = Record::take(&mut records).map_or(&[][..], |record| record.topic);
        if self.layout.is_sharded() { Group(self.layout.shard_of(topic)) } else { UNKNOWN_SHARD }
    }

    fn push(&mut self, group: Group, waiter: Waiter, kind: Kind, change: Change) {
        let now = Instant::now();
        let (line, _) =
            self.lines.entry(group).or_insert_with(|| (Line::new(self.stream, now), None));
        line.push(waiter, kind, change, &mut self.barriers, now);
    }

    fn answer_ready(&mut self) {
        let mut answers = Vec::new();
        for (line, _) in self.lines.values_mut() {
            answers.extend(std::iter::from_fn(|| line.next_answer()));
            answers.extend(line.pass_time(&mut self.barriers, Instant::now()));
        }
        answers.into_iter().for_each(|(waiter, outcome)| self.answer(waiter, outcome));
    }

    fn answer(&mut self, waiter: Waiter, outcome: Outcome) {
        match (waiter, outcome) {
            (Waiter::Retaining(ticket, append), Ok(Answer::Appended(placed))) => {
                let position = placed.first().and_then(|placed| placed.position);
                let change = Change::append(&append, Some(position.unwrap_or_default()));
                // Sent at once, so that a publisher's values reach the root in their order.
                let retained = self.clerk.tell_all(Kind::of(&append), change);
                self.later(ticket, async {
                    Ok(match retained.await {
                        Ok(_) => Answer::Appended(placed),
                        Err(refusal) => Answer::AppendedOnly(placed, refusal),
                    })
                });
            }
            (Waiter::Engine(ticket) | Waiter::Retaining(ticket, _), outcome) => {
                self.events.push(Event::Answer(ticket, outcome));
            }
            // The task is gone only at the stop.
            (Waiter::Task(caller), outcome) => drop(caller.send(outcome)),
        }
    }

    fn send(&mut self) {
        for (&group, (line, known)) in
            self.lines.iter_mut().filter(|(_, (line, _))| !line.is_empty())
        {
            let leader = self.host.leader(group);
            if std::mem::replace(known, leader) != leader {
                line.resend(Instant::now());
            }
            while let Some(leader) = leader
                && let batch = line.next_batch()
                && !batch.is_empty()
            {
                let mut body = Call::new(Verb::Propose, group).encode();
                for change in batch {
                    wire::put_entry(&Logged { change, ..Logged::default() }, &mut body);
                }
                let reply = self.host.ask(leader, body, PROPOSE_TIME_MAX);
                let (inputs, sending) = (self.inputs.clone(), line.sending());
                // The desk is gone only at the stop.
                tokio::spawn(async move {
                    inputs.send(Input::Reply(group, sending, reply.await.into())).ok()
                });
            }
        }
    }

    fn later(&self, ticket: Ticket, work: impl Future<Output = Outcome> + Send + 'static) {
        let sink = self.sink.clone();
        tokio::spawn(async move { sink(vec![Event::Answer(ticket, work.await)]) });
    }

    fn tell(&mut self) {
        if !self.events.is_empty() {
            (self.sink)(std::mem::take(&mut self.events));
        }
    }
}
