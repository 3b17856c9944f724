//! Drives the writer and the reader by hand, with no threads.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use niobus_codec::Position;
use niobus_codec::record::{Envelope, Record};

use super::disk::FakeDisk;
use crate::refusal::Refusal;
use crate::store::fetch::Fetcher;
use crate::store::writer::Writer;
use crate::store::*;

pub(super) const DAY_MS: u64 = 24 * 3600 * 1000;

pub(super) struct Rig {
    pub(super) disk: FakeDisk,
    pub(super) writer: Writer,
    /// Everything but the answers that have been returned.
    pub(super) events: Vec<Event>,
    fetcher: Fetcher,
    settings: Settings,
}

pub(super) fn small() -> Settings {
    Settings { segment_bytes: 4096, ..Settings::default() }
}

pub(super) fn at(sequence: u64) -> Position {
    Position::new(0, sequence)
}

pub(super) fn record(topic: &str, envelope: Envelope<'_>, body: &[u8]) -> Vec<u8> {
    let (mut fields, mut out) = (Vec::new(), Vec::new());
    envelope.put(&mut fields);
    Record { topic: topic.as_bytes(), fields: &fields, body }.put(&mut out);
    out
}

/// Messages whose bodies are their producer's numbers for them.
pub(super) fn numbered(topic: &str, numbers: Range<u64>) -> Append {
    marked(topic, numbers, Envelope::default())
}

pub(super) fn marked(topic: &str, numbers: Range<u64>, envelope: Envelope<'_>) -> Append {
    let one = |number: u64| record(topic, envelope, format!("{number:020}").as_bytes());
    Append {
        producer: [7; 16],
        first: numbers.start,
        count: (numbers.end - numbers.start) as u32,
        awaited_from: 0,
        round: 0,
        records: numbers.map(one).collect::<Vec<_>>().concat().into(),
    }
}

pub(super) fn spec(name: &str, pattern: &str) -> DurableSpec {
    DurableSpec { name: name.into(), pattern: pattern.into(), ..DurableSpec::default() }
}

pub(super) fn acks(durable: DurableId, sequences: impl IntoIterator<Item = u64>) -> Request {
    let acked = sequences.into_iter().map(|sequence| (at(sequence), 1)).collect();
    Request::Settle(Settle { durable, acked, ..Settle::default() })
}

/// Each message's sequence number, and the number in its body.
pub(super) fn contents(runs: &[StoredRun]) -> Vec<(u64, u64)> {
    let mut found = Vec::new();
    for run in runs {
        let mut rest = &run.records[..];
        for step in 0..run.count.into() {
            let body = std::str::from_utf8(Record::take(&mut rest).unwrap().body).unwrap();
            found.push((run.first.sequence() + step, body.parse().unwrap()));
        }
        assert!(rest.is_empty());
    }
    found
}

pub(super) fn numbers(messages: Vec<(u64, u64)>) -> Vec<u64> {
    messages.into_iter().map(|(_, number)| number).collect()
}

pub(super) fn all(range: Range<u64>) -> Vec<u64> {
    range.collect()
}

impl Rig {
    pub(super) fn new(settings: Settings) -> Rig {
        Rig::open(FakeDisk::default(), settings).unwrap()
    }

    pub(super) fn open(disk: FakeDisk, settings: Settings) -> io::Result<Rig> {
        let writer = Writer::open(Arc::new(disk.clone()), settings.clone())?;
        let fetcher = Fetcher::new(writer.shard().clone());
        Ok(Rig { disk, writer, events: Vec::new(), fetcher, settings })
    }

    pub(super) fn restart(mut self) -> Rig {
        self.writer.close().1.unwrap();
        self.cut_power()
    }

    pub(super) fn cut_power(self) -> Rig {
        let disk = self.disk.synced();
        disk.platter().capacity = self.disk.platter().capacity;
        Rig::open(disk, self.settings).unwrap()
    }

    /// Lets time pass, and the writer do what is due.
    pub(super) fn wait(&mut self, ms: u64) {
        self.writer.shard().clock.skip(ms);
        for _ in 0..1000 {
            self.events.extend(self.writer.tend());
            if self.writer.idle_for() != Some(Duration::ZERO) {
                return;
            }
        }
        panic!("the writer does not come to rest");
    }

    /// One commit. Returns the answers that came.
    pub(super) fn commit(&mut self, requests: Vec<Request>) -> Vec<Result<Answer, Refusal>> {
        let mut answers = Vec::new();
        for event in self.writer.serve((0..).zip(requests).collect()) {
            match event {
                Event::Answer(_, answer) => answers.push(answer),
                other => self.events.push(other),
            }
        }
        answers
    }

    pub(super) fn ask(&mut self, request: Request) -> Result<Answer, Refusal> {
        if Fetcher::serves(&request) {
            return self.fetcher.answer(request);
        }
        self.commit(vec![request]).pop().unwrap()
    }

    pub(super) fn append(&mut self, append: Append) -> Result<Vec<Placed>, Refusal> {
        let Answer::Appended(placed) = self.ask(Request::Append(append))? else { panic!() };
        Ok(placed)
    }

    /// Appends `each` to a commit.
    pub(super) fn publish(&mut self, topic: &str, numbers: Range<u64>, each: u64) {
        for first in numbers.clone().step_by(each as usize) {
            self.append(numbered(topic, first..numbers.end.min(first + each))).unwrap();
            self.wait(0);
        }
    }

    pub(super) fn create(&mut self, name: &str, pattern: &str, from: Option<Start>) -> DurableId {
        self.ask(Request::Create { spec: spec(name, pattern), from }).unwrap();
        self.facts(name).id
    }

    pub(super) fn facts(&mut self, name: &str) -> DurableFacts {
        let Ok(Answer::Durables(list)) = self.ask(Request::ListDurables) else { panic!() };
        list.into_iter().find(|facts| facts.spec.name == name).unwrap()
    }

    pub(super) fn fetch(&mut self, source: Source, messages_max: u32) -> Result<Fetched, Refusal> {
        let request = Request::Fetch(Fetch { level: 4, source, messages_max, bytes_max: 1 << 20 });
        let Answer::Fetched(fetched) = self.ask(request)? else { panic!() };
        Ok(fetched)
    }

    pub(super) fn pending(&mut self, durable: DurableId) -> Vec<(u64, u64)> {
        let source = |after| Source::Pending { durable, after };
        self.read_all(source(Position::default()), source).unwrap()
    }

    pub(super) fn replay(&mut self, pattern: &str, from: Start) -> Vec<(u64, u64)> {
        self.try_replay(pattern, from).unwrap()
    }

    pub(super) fn stored(&mut self) -> Vec<u64> {
        numbers(self.replay(">", Start::Position(Position::default())))
    }

    pub(super) fn try_replay(
        &mut self,
        pattern: &str,
        from: Start,
    ) -> Result<Vec<(u64, u64)>, Refusal> {
        let source = |from| Source::Replay {
            shard: 0,
            pattern: pattern.into(),
            filter: String::new(),
            from,
        };
        self.read_all(source(from), |through| source(Start::Position(through.plus(1))))
    }

    fn read_all(
        &mut self,
        mut source: Source,
        after: impl Fn(Position) -> Source,
    ) -> Result<Vec<(u64, u64)>, Refusal> {
        let mut found = Vec::new();
        loop {
            let fetched = self.fetch(source, 333)?;
            found.extend(contents(&fetched.runs));
            if fetched.at_end {
                return Ok(found);
            }
            source = after(fetched.through);
        }
    }
}
