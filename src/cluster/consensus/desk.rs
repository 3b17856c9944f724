//! The task that takes the engine's changes, sends them to the leader, and tells the engine what
//! this node has applied.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use super::input::Input;
use super::line::{Kind, Line, Outcome};
use super::members;
use super::node::{AWAIT_TIME_MAX, Node};
use super::scribe::aside;
use super::wire::{self, Call, Verb, failed};
use crate::store::node::{Applied, Logged, NodeStore, Stamp};
use crate::store::{DurableId, Event, Request, Sink, Ticket};

/// The engine hears of what has happened after this many inputs at the latest.
const ROUND_INPUTS_MAX: usize = 256;
const PROPOSE_TIME_MAX: Duration = Duration::from_secs(5);
/// At a stop, for changes that are under way.
const FINISH_TIME_MAX: Duration = Duration::from_secs(2);
const SLEEP_MAX: Duration = Duration::from_secs(60);

pub(super) struct Desk {
    node: Arc<Node>,
    inputs: UnboundedSender<Input>,
    sink: Sink,
    line: Line,
    /// The last entry applied. Changes go to its leader: by the time that names a new one, all
    /// that the old one got committed has been answered.
    last: Stamp,
    leaders: u64,
    events: Vec<Event>,
    stop_at: Option<Instant>,
}

impl Desk {
    pub(super) fn new(
        node: Arc<Node>,
        stream: u64,
        inputs: UnboundedSender<Input>,
        sink: Sink,
    ) -> Desk {
        let (line, last) = (Line::new(stream, Instant::now()), Stamp::default());
        Desk { node, inputs, sink, line, last, leaders: 0, events: Vec::new(), stop_at: None }
    }

    pub(super) async fn run(mut self, mut inputs: UnboundedReceiver<Input>) {
        let mut round = Vec::new();
        while self.stop_at.is_none_or(|at| Instant::now() < at && !self.line.is_empty()) {
            let wake_at = self.line.due_at().into_iter().chain(self.stop_at).min();
            let wake_at = wake_at.unwrap_or_else(|| Instant::now() + SLEEP_MAX);
            tokio::select! {
                biased;
                _ = inputs.recv_many(&mut round, ROUND_INPUTS_MAX) => {}
                () = tokio::time::sleep_until(wake_at.into()) => {}
            }
            for input in round.drain(..) {
                self.take(input).await;
            }
            self.answer_ready();
            for (ticket, outcome) in self.line.pass_time(Instant::now()) {
                self.answer(ticket, outcome);
            }
            self.send();
            self.tell();
        }
        let refusal = failed("the broker is stopping: try again later");
        for (ticket, outcome) in self.line.give_up(&refusal, None, Instant::now()) {
            self.answer(ticket, outcome);
        }
        self.tell();
    }

    async fn take(&mut self, input: Input) {
        let now = Instant::now();
        match input {
            Input::Requests(requests) => {
                for (ticket, request) in requests {
                    self.take_request(ticket, request, now).await;
                }
            }
            Input::Upkeep(change) => self.line.push(None, Kind::Other, Ok(change), now),
            Input::Applied(applied) => self.take_applied(applied, now),
            Input::Undelivered(leaders) if leaders == self.leaders => self.line.resend_soon(now),
            Input::Undelivered(_) => {}
            Input::Known(number) => self.line.release(number),
            Input::Stop => self.stop_at = Some(now + FINISH_TIME_MAX),
        }
    }

    async fn take_request(&mut self, ticket: Ticket, request: Request, now: Instant) {
        let node = &self.node;
        let (kind, change) = match request {
            Request::ListNodes => return self.answer_later(ticket, members::list(node.clone())),
            Request::RemoveNode { address } => {
                return self.answer_later(ticket, members::ask_to_remove(node.clone(), address));
            }
            Request::Append(ref append) => {
                let kind = Kind::Append { producer: append.producer, round: append.round };
                let room = node.scribe.status.lock().room.clone();
                (kind, room.and_then(|()| node.view.change_for(request)))
            }
            Request::Create { .. } => {
                let view = node.view.clone();
                let change = aside(move || Ok(view.change_for(request))).await;
                (Kind::Create, change.unwrap_or_else(|error| Err(failed(error))))
            }
            Request::Settle(_) => (Kind::Settle, node.view.change_for(request)),
            _ => (Kind::Other, node.view.change_for(request)),
        };
        self.line.push(Some(ticket), kind, change, now);
    }

    fn take_applied(&mut self, Applied { last, events, reached, gap }: Applied, now: Instant) {
        let mut durable = 0;
        // A subscriber that comes after the receipt must find the value, on whichever node.
        let retains = events.iter().any(|event| matches!(event, Event::Retained(_)));
        for event in events {
            match event {
                Event::Answer(number, outcome) if retains => {
                    self.line.resolve(number, outcome, now);
                    if self.line.hold(number) {
                        self.await_others(number, last.index);
                    }
                }
                Event::Answer(number, outcome) => self.resolve(number, outcome, durable, now),
                event => {
                    if let Event::DurableSet(id, _) = event {
                        durable = id;
                    }
                    self.events.push(event);
                }
            }
        }
        for (number, change) in self.line.open_through(reached) {
            // A snapshot does not say whether a creation was refused.
            let outcome = match self.line.is_create(number) {
                true => Err(failed("this node was catching up: try again")),
                false => Ok(self.node.view.recall(&change)),
            };
            self.resolve(number, outcome, last.index, now);
        }
        if (last.term, last.leader) != (self.last.term, self.last.leader) {
            self.leaders += 1;
            self.line.resend(now);
        } else if gap {
            self.line.resend_soon(now);
        }
        self.last = last;
    }

    /// A durable's id is the index of the entry that made it, which is all that others must know.
    fn resolve(&mut self, number: u64, outcome: Outcome, durable: DurableId, now: Instant) {
        if self.line.resolve(number, outcome, now) {
            self.await_others(number, durable);
        }
        self.answer_ready();
    }

    /// Releases an answer once the other nodes have applied the entry at `index`.
    fn await_others(&self, number: u64, index: u64) {
        let mesh = &self.node.mesh;
        let entry = Stamp { index, ..Stamp::default() };
        let body = Call { entry, ..Call::new(Verb::Await) }.encode();
        let others = mesh.topology().nodes.into_keys().filter(|id| *id != mesh.me());
        let calls = join_all(others.map(|id| wire::ask(mesh, id, body.clone(), AWAIT_TIME_MAX)));
        let inputs = self.inputs.clone();
        tokio::spawn(async move {
            // A node that fails to answer is not waited for.
            calls.await;
            inputs.send(Input::Known(number)).ok();
        });
    }

    fn send(&mut self) {
        let leader = self.last.leader;
        while leader != 0
            && let batch = self.line.next_batch()
            && !batch.is_empty()
        {
            if leader == self.node.mesh.me() {
                if self.node.propose(batch).is_err() {
                    self.line.resend_soon(Instant::now());
                }
                continue;
            }
            let mut body = Call::new(Verb::Propose).encode();
            for change in batch {
                wire::put_entry(&Logged { change, ..Logged::default() }, &mut body);
            }
            let call = wire::ask(&self.node.mesh, leader, body, PROPOSE_TIME_MAX);
            let (inputs, leaders) = (self.inputs.clone(), self.leaders);
            tokio::spawn(async move {
                if call.await.is_err() {
                    inputs.send(Input::Undelivered(leaders)).ok();
                }
            });
        }
    }

    fn answer_ready(&mut self) {
        while let Some((ticket, outcome)) = self.line.next_answer() {
            self.answer(ticket, outcome);
        }
    }

    fn answer(&mut self, ticket: Option<Ticket>, outcome: Outcome) {
        match ticket {
            Some(ticket) => self.events.push(Event::Answer(ticket, outcome)),
            None => self.node.scribe.tell(NodeStore::answered),
        }
    }

    fn answer_later(&self, ticket: Ticket, work: impl Future<Output = Outcome> + Send + 'static) {
        let sink = self.sink.clone();
        tokio::spawn(async move { sink(vec![Event::Answer(ticket, work.await)]) });
    }

    fn tell(&mut self) {
        if !self.events.is_empty() {
            (self.sink)(std::mem::take(&mut self.events));
        }
        let index = self.last.index;
        self.node.told.send_if_modified(|told| index > std::mem::replace(told, index.max(*told)));
    }
}
