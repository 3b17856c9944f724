//! The store's reads and outcomes, as fields.

use niobus_codec::{Code, DeadLetter, Position, numbered, structures};

use crate::refusal::Refusal;
use crate::store::{Answer, DurableFacts, Fetch, Fetched, Outcome, Placed, Request, Source, Start};

numbered! {
    pub enum Subject {
        1 Pending,
        2 Exactly,
        3 Replay,
        4 Durables,
        5 DeadLetters,
        6 Appended,
        7 Revived,
    }
}

structures! {
    pub(crate) struct Query {
        1 subject: Subject,
        2 level: u8,
        3 messages_max: u32,
        4 bytes_max: u64,
        5 durable: u64,
        6 positions: Vec<Position>,
        /// A pattern, or a durable's name.
        7 name: String,
        8 filter: String,
        9 time_ms: Option<u64>,
        /// A replica that does not lead may answer.
        10 from_any: bool,
    }

    /// An outcome.
    pub(crate) struct Told {
        /// Of the change in its stream.
        1 number: u64,
        2 code: Option<Code>,
        3 text: String,
        4 subject: Subject,
        5 placed: Vec<Placed>,
        6 fetched: Option<Fetched>,
        7 durables: Vec<DurableFacts>,
        8 letters: Vec<DeadLetter>,
        9 durable: u64,
        10 positions: Vec<Position>,
    }
}

impl Query {
    /// A request that does more than read gets no subject.
    pub(crate) fn of(request: Request) -> Query {
        let about = |subject| Query { subject, ..Query::default() };
        let Fetch { source, level, messages_max, bytes_max } = match request {
            Request::Fetch(fetch) => fetch,
            Request::ListDurables => return about(Subject::Durables),
            Request::ListDeadLetters { name, after } => {
                return Query { name, positions: vec![after], ..about(Subject::DeadLetters) };
            }
            _ => return Query::default(),
        };
        let query = match source {
            Source::Pending { durable, after } => {
                Query { durable, positions: vec![after], ..about(Subject::Pending) }
            }
            Source::Exactly { durable, positions } => {
                Query { durable, positions, ..about(Subject::Exactly) }
            }
            Source::Replay { pattern: name, filter, from, .. } => {
                let (positions, time_ms) = match from {
                    Start::Position(position) => (vec![position], None),
                    Start::Time(time_ms) => (Vec::new(), Some(time_ms)),
                };
                Query { name, filter, positions, time_ms, ..about(Subject::Replay) }
            }
        };
        Query { level, messages_max, bytes_max: bytes_max as u64, ..query }
    }

    pub(crate) fn into_request(self, shard: u16) -> Option<Request> {
        let Query { level, messages_max, durable, positions, name, filter, .. } = self;
        let after = positions.first().copied().unwrap_or_default();
        let source = match self.subject {
            Subject::Pending => Source::Pending { durable, after },
            Subject::Exactly => Source::Exactly { durable, positions },
            Subject::Replay => {
                let from = self.time_ms.map_or(Start::Position(after), Start::Time);
                Source::Replay { shard, pattern: name, filter, from }
            }
            Subject::Durables => return Some(Request::ListDurables),
            Subject::DeadLetters => return Some(Request::ListDeadLetters { name, after }),
            _ => return None,
        };
        let bytes_max = self.bytes_max.try_into().unwrap_or(usize::MAX);
        Some(Request::Fetch(Fetch { source, level, messages_max, bytes_max }))
    }
}

impl Told {
    pub(crate) fn of(number: u64, outcome: Outcome) -> Told {
        let about = |subject| Told { number, subject, ..Told::default() };
        match outcome {
            Err(Refusal { code, text }) => {
                Told { code: Some(code), text, ..about(Subject::Unknown) }
            }
            // No replica gives the last three.
            Ok(
                Answer::Done | Answer::Nodes(_) | Answer::AppendedOnly(..) | Answer::RevivedSome(_),
            ) => about(Subject::Unknown),
            Ok(Answer::Fetched(fetched)) => {
                Told { fetched: Some(fetched), ..about(Subject::Unknown) }
            }
            Ok(Answer::Appended(placed)) => Told { placed, ..about(Subject::Appended) },
            Ok(Answer::Revived(durable, positions)) => {
                Told { durable, positions, ..about(Subject::Revived) }
            }
            Ok(Answer::Durables(durables)) => Told { durables, ..about(Subject::Durables) },
            Ok(Answer::DeadLetters(letters)) => Told { letters, ..about(Subject::DeadLetters) },
        }
    }

    pub(crate) fn into_outcome(self) -> Outcome {
        if let Some(code) = self.code {
            return Err(Refusal { code, text: self.text });
        }
        Ok(match self.subject {
            Subject::Appended => Answer::Appended(self.placed),
            Subject::Revived => Answer::Revived(self.durable, self.positions),
            Subject::Durables => Answer::Durables(self.durables),
            Subject::DeadLetters => Answer::DeadLetters(self.letters),
            _ => self.fetched.map_or(Answer::Done, Answer::Fetched),
        })
    }
}
