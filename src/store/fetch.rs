//! Answers the requests that only read. The state says which messages, and the log has them.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use niobus_codec::record::Envelope;
use niobus_codec::{Code, DeadLetter, Position};

use super::disk::is_damage;
use super::log::{Message, Reader, Reading};
use super::port::{
    Answer, DEAD_LETTERS_MAX, DurableFacts, Fetch, Fetched, Request, Source, Start, StoredRun,
};
use super::positions::{count_within, ranges, starting_at};
use super::shard::Shard;
use super::state::{Durable, State, expiry_ms};
use crate::refusal::Refusal;
use crate::routing::Selector;

/// One fetch or step of a search looks at no more, so that others get their turn.
pub(super) const SCAN_MESSAGES_MAX: usize = 16_384;
pub(super) const SCAN_BYTES_MAX: usize = 4 << 20;
const PREVIEW_BYTES_MAX: usize = 80;

pub(super) struct Fetcher {
    shard: Arc<Shard>,
    reader: Reader,
}

/// The messages that a fetch is to look at.
#[derive(Default)]
struct Plan {
    sequences: Vec<u64>,
    /// Failed attempts, by rising sequence number.
    failures: Vec<(u64, u32)>,
    selector: Option<Selector>,
    /// Everything up to here is covered by the plan,
    through: u64,
    /// and nothing follows.
    at_end: bool,
}

impl Fetcher {
    pub(super) fn new(shard: Arc<Shard>) -> Fetcher {
        Fetcher { shard, reader: Reader::default() }
    }

    pub(super) fn serves(request: &Request) -> bool {
        use Request::{Fetch, ListDeadLetters, ListDurables};
        matches!(request, Fetch(_) | ListDurables | ListDeadLetters { .. })
    }

    pub(super) fn answer(&mut self, request: Request) -> Result<Answer, Refusal> {
        let shard = &*self.shard;
        let reading = &mut self.reader.begin(&shard.catalog);
        match request {
            Request::Fetch(request) => fetch(shard, reading, request).map(Answer::Fetched),
            Request::ListDurables => Ok(Answer::Durables(durables(shard, reading))),
            Request::ListDeadLetters { name, after } => {
                dead_letters(shard, reading, &name, after).map(Answer::DeadLetters)
            }
            _ => Err(Refusal::new(Code::BadCall, "the store's reader cannot change anything")),
        }
    }
}

/// The sequence number at which `start` lies.
pub(super) fn locate(shard: &Shard, reading: &Reading<'_>, start: Start) -> Result<u64, Refusal> {
    let state = shard.state.read();
    let next = state.next_sequence();
    match start {
        Start::Position(position) if position == Position::default() => Ok(1),
        Start::Position(position) => state.sequence(position).ok_or_else(|| {
            Refusal::new(Code::BadCall, format!("the position {position} is not of this store"))
        }),
        Start::Time(time_ms) => {
            drop(state);
            Ok(reading.first_since(time_ms).map_err(failed)?.map_or(next, |first| first.min(next)))
        }
    }
}

fn fetch(shard: &Shard, reading: &mut Reading<'_>, fetch: Fetch) -> Result<Fetched, Refusal> {
    let mut limits = (fetch.messages_max.max(1) as usize, fetch.bytes_max, SCAN_BYTES_MAX);
    let mut replayed_from = None;
    let plan = match fetch.source {
        Source::Pending { durable, after } => {
            let state = shard.state.read();
            plan_pending(&state, state.durable(durable)?, after.sequence(), limits.0)
        }
        Source::Exactly { durable, positions } => {
            limits = (usize::MAX, SCAN_BYTES_MAX, SCAN_BYTES_MAX);
            let state = shard.state.read();
            plan_exactly(&state, state.durable(durable)?, &positions)
        }
        Source::Replay { pattern, filter, from, .. } => {
            let selector = Selector::new(&pattern, &filter)?;
            let first = locate(shard, reading, from)?.max(1);
            if matches!(from, Start::Position(position) if position != Position::default()) {
                replayed_from = Some(first);
            }
            plan_replay(&shard.state.read(), selector, first)
        }
    };
    let shard_number = shard.state.read().shard();
    let mut fetched = gather(reading, &plan, limits, shard_number, shard.clock.now_ms())?;
    let state = shard.state.read();
    fetched.floor = state.position(state.floor());
    if let Some(first) = replayed_from {
        let trimmed = first..state.floor().min(fetched.through.sequence() + 1);
        fetched.missed = !trimmed.is_empty()
            && count_within(&state.held(), trimmed.clone()) < trimmed.end - trimmed.start;
    }
    Ok(fetched)
}

fn plan_pending(state: &State, durable: &Durable, after: u64, count_max: usize) -> Plan {
    if !durable.adopting.is_empty() {
        return Plan { through: after, at_end: true, ..Plan::default() };
    }
    let count_max = count_max.min(SCAN_MESSAGES_MAX);
    let sequences = starting_at(&durable.pending, after + 1).take(count_max + 1).collect();
    Plan::first_of(sequences, count_max, after.max(state.next_sequence() - 1)).failing(durable)
}

fn plan_exactly(state: &State, durable: &Durable, positions: &[Position]) -> Plan {
    let mut sequences: Vec<_> = positions.iter().filter_map(|at| state.sequence(*at)).collect();
    sequences.sort_unstable();
    sequences.dedup();
    let through = sequences.last().copied().unwrap_or(0);
    sequences.retain(|sequence| durable.pending.contains(*sequence));
    Plan { sequences, through, ..Plan::default() }.failing(durable)
}

fn plan_replay(state: &State, selector: Selector, first: u64) -> Plan {
    let sequences = state.existing(first, SCAN_MESSAGES_MAX + 1);
    let last = first.max(state.next_sequence()) - 1;
    Plan { selector: Some(selector), ..Plan::first_of(sequences, SCAN_MESSAGES_MAX, last) }
}

impl Plan {
    /// `sequences` has one more than `count_max` unless it reaches `last`, the end of the log.
    fn first_of(mut sequences: Vec<u64>, count_max: usize, last: u64) -> Plan {
        let at_end = sequences.len() <= count_max;
        sequences.truncate(count_max);
        let through = sequences.last().copied().filter(|_| !at_end).unwrap_or(last);
        Plan { sequences, through, at_end, ..Plan::default() }
    }

    fn failing(mut self, durable: &Durable) -> Plan {
        if !durable.failures.is_empty() {
            let failures = |sequence: &u64| Some((*sequence, *durable.failures.get(sequence)?));
            self.failures = self.sequences.iter().filter_map(failures).collect();
        }
        self
    }

    fn failures_of(&self, sequence: u64) -> u32 {
        let found = self.failures.binary_search_by_key(&sequence, |failure| failure.0);
        found.map_or(0, |at| self.failures[at].1)
    }
}

fn gather(
    reading: &mut Reading<'_>,
    plan: &Plan,
    (messages_max, bytes_max, scan_bytes_max): (usize, usize, usize),
    shard: u16,
    now_ms: u64,
) -> Result<Fetched, Refusal> {
    let mut buffer = Vec::new();
    // Each run, with where it starts in the buffer.
    let mut runs: Vec<(StoredRun, usize)> = Vec::new();
    let (mut count, mut scanned_bytes, mut last_seen) = (0, 0, None);
    let visited = reading.visit(ranges(plan.sequences.iter().copied()), |message| {
        last_seen = Some(message.sequence);
        scanned_bytes += message.bytes.len();
        if plan.selector.as_ref().is_none_or(|selector| selector.matches(&message.record))
            && expiry_ms(&message.record, message.time_ms) > now_ms
        {
            let first = Position::new(shard, message.sequence);
            let failures = plan.failures_of(message.sequence);
            let age_ms = now_ms.saturating_sub(message.time_ms);
            match runs.last_mut() {
                Some((run, _))
                    if (run.first.plus(run.count.into()), run.failures, run.age_ms)
                        == (first, failures, age_ms) =>
                {
                    run.count += 1;
                }
                _ => {
                    let run =
                        StoredRun { first, count: 1, failures, age_ms, records: Bytes::new() };
                    runs.push((run, buffer.len()));
                }
            }
            buffer.extend_from_slice(message.bytes);
            count += 1;
        }
        let full = count >= messages_max || (count > 0 && buffer.len() >= bytes_max);
        if full || scanned_bytes >= scan_bytes_max {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    });
    // What lies before a failure is good. The next fetch starts at the failure, and reports it.
    if last_seen.is_none() || messages_max == usize::MAX {
        visited.map_err(failed)?;
    }
    buffer.shrink_to_fit();
    let mut buffer = Bytes::from(buffer);
    for (run, start) in runs.iter_mut().rev() {
        run.records = buffer.split_off(*start);
    }
    let stopped_at = last_seen.filter(|seen| Some(seen) != plan.sequences.last());
    Ok(Fetched {
        runs: runs.into_iter().map(|(run, _)| run).collect(),
        through: Position::new(shard, stopped_at.unwrap_or(plan.through)),
        at_end: plan.at_end && stopped_at.is_none(),
        ..Fetched::default()
    })
}

fn durables(shard: &Shard, reading: &mut Reading<'_>) -> Vec<DurableFacts> {
    let describe = |(id, durable): (u64, &Durable)| {
        let (backlog, dead_letters) = (durable.pending.len(), durable.dead.len());
        let spec = durable.spec.clone();
        (DurableFacts { id, spec, backlog, age_ms: 0, dead_letters }, durable.pending.min())
    };
    let described: Vec<_> = shard.state.read().durables().map(describe).collect();
    let now_ms = shard.clock.now_ms();
    let date = |(mut facts, oldest): (DurableFacts, Option<u64>)| {
        let visited = reading.visit(ranges(oldest), |message| {
            facts.age_ms = now_ms.saturating_sub(message.time_ms);
            ControlFlow::Break(())
        });
        // An operator needs the list most when something is wrong.
        if let Err(error) = visited {
            log::warn!("cannot tell the age of the durable {}: {error}", facts.spec.name);
        }
        facts
    };
    described.into_iter().map(date).collect()
}

fn dead_letters(
    shard: &Shard,
    reading: &mut Reading<'_>,
    name: &str,
    after: Position,
) -> Result<Vec<DeadLetter>, Refusal> {
    let state = shard.state.read();
    let durable = state.durable(state.id_of(name)?)?;
    let describe = |sequence: u64| {
        let (attempts, reason) = durable.reasons.get(&sequence).cloned().unwrap_or_else(|| {
            (durable.spec.attempts_max, "not kept: there are too many dead letters".to_owned())
        });
        let mut letter = DeadLetter::default();
        (letter.position, letter.attempts, letter.reason) =
            (state.position(sequence), attempts, reason);
        letter
    };
    let dead = starting_at(&durable.dead, after.sequence() + 1);
    let mut letters: Vec<_> = dead.take(DEAD_LETTERS_MAX).map(describe).collect();
    drop(state);
    let wanted = ranges(letters.iter().map(|letter| letter.position.sequence()));
    let mut unfilled = letters.iter_mut();
    let fill = |Message { record, .. }: &Message<'_>| {
        let Some(letter) = unfilled.next() else { return ControlFlow::Break(()) };
        letter.topic = String::from_utf8_lossy(record.topic).into_owned();
        letter.key = Envelope::skim(record.fields).key.map(str::to_owned);
        let start = &record.body[..record.body.len().min(PREVIEW_BYTES_MAX)];
        letter.preview = String::from_utf8_lossy(start).into_owned();
        ControlFlow::Continue(())
    };
    reading.visit(wanted, fill).map_err(failed)?;
    Ok(letters)
}

fn failed(error: io::Error) -> Refusal {
    let remedy = match is_damage(&error) {
        true => "stop the broker and run `niobus admin verify`",
        false => "try again, and check the broker's disk",
    };
    Refusal::new(Code::StoreFailed, format!("the store cannot be read: {error}; {remedy}"))
}
