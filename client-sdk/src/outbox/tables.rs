//! Format 1 of the outbox's database, and the transactions on it.

use std::ops::Range;

use niobus_codec::Code;
use niobus_codec::fields::Secret;
use redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table, TableDefinition,
    WriteTransaction,
};

use super::entry::{self, Entry};
use crate::error::{Error, Result};
use crate::message::Message;

const FORMAT: u64 = 1;

/// Holds `format`, `producer-high`, `producer-low`, `starts`, `next` and `bytes`.
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// Entries by number.
const WAITING: TableDefinition<u64, &[u8]> = TableDefinition::new("waiting");
/// By number: the refusal's code and text, and the entry.
const ASIDE: TableDefinition<u64, (u16, &str, &[u8])> = TableDefinition::new("aside");

/// Whatever went wrong with the file.
pub(super) type Fault = Box<dyn std::error::Error>;

/// A message that was taken out of an [`Outbox`](crate::Outbox)'s queue, because sending it again
/// could not help.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SetAside {
    /// Its number in the outbox.
    pub number: u64,
    /// The message. If it was damaged on disk, it has no topic and its body is what was found.
    pub message: Message,
    /// The refusal.
    pub error: Error,
}

/// Who the outbox is to a broker.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub(super) producer: Secret,
    /// How often the database has been opened.
    pub(super) starts: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    /// The lowest number that waits, or else `next`.
    pub(super) first: u64,
    pub(super) next: u64,
    pub(super) waiting: u64,
    pub(super) aside: u64,
}

pub(super) enum Change {
    /// All of the entries, or none if the outbox would then hold more than `bytes_max`.
    Append {
        entries: Vec<Vec<u8>>,
        bytes_max: u64,
    },
    Settle(Settlement),
    ClearAside {
        through: u64,
    },
}

/// Messages that wait no longer, by number.
#[derive(Default)]
pub(super) struct Settlement {
    pub(super) confirmed: Vec<u64>,
    pub(super) refused: Vec<(u64, Code, String)>,
}

pub(super) fn create(database: &Database, producer: Secret) -> Result<(), Fault> {
    let producer = u128::from_be_bytes(producer.0);
    let transaction = database.begin_write()?;
    let mut tables = Tables::open(&transaction)?;
    for (key, value) in [
        ("format", FORMAT),
        ("producer-high", (producer >> 64) as u64),
        ("producer-low", producer as u64),
        ("starts", 0),
        ("next", 1),
        ("bytes", 0),
    ] {
        tables.meta.insert(key, value)?;
    }
    drop(tables);
    Ok(transaction.commit()?)
}

/// Checks the format, and counts a start.
pub(super) fn start(database: &Database) -> Result<(Identity, Tally), Fault> {
    let format = number(&database.begin_read()?.open_table(META)?, "format")?;
    if format != FORMAT {
        return Err(format!("it has format {format}, not {FORMAT}: use a later version").into());
    }
    let transaction = database.begin_write()?;
    let mut tables = Tables::open(&transaction)?;
    let (high, low) =
        (number(&tables.meta, "producer-high")?, number(&tables.meta, "producer-low")?);
    let producer = Secret((u128::from(high) << 64 | u128::from(low)).to_be_bytes());
    let starts = number(&tables.meta, "starts")? + 1;
    tables.meta.insert("starts", starts)?;
    let tally = tables.tally()?;
    drop(tables);
    transaction.commit()?;
    Ok((Identity { producer, starts }, tally))
}

/// Makes the changes in one commit. Each gets its refusal, or the next number as it found it.
pub(super) fn commit<'a>(
    database: &Database,
    changes: impl Iterator<Item = &'a Change>,
) -> Result<(Vec<Result<u64>>, Tally), Fault> {
    let transaction = database.begin_write()?;
    let mut tables = Tables::open(&transaction)?;
    let outcomes = changes.map(|change| tables.apply(change)).collect::<Result<Vec<_>, _>>()?;
    let tally = tables.tally()?;
    drop(tables);
    if outcomes.iter().any(Result::is_ok) {
        transaction.commit()?;
    } else {
        transaction.abort()?;
    }
    Ok((outcomes, tally))
}

/// The first entries that wait among `numbers`, up to the one that reaches `bytes_max`. A damaged
/// one is `None`.
pub(super) fn read_waiting(
    database: &Database,
    numbers: Range<u64>,
    bytes_max: usize,
) -> Result<Vec<(u64, Option<Entry>)>, Fault> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    for row in database.begin_read()?.open_table(WAITING)?.range(numbers)? {
        let (number, entry) = row?;
        found.push((number.value(), entry::decode(entry.value())));
        bytes += entry.value().len();
        if bytes >= bytes_max {
            break;
        }
    }
    Ok(found)
}

/// The first that were set aside, up to the one that reaches `bytes_max`.
pub(super) fn read_aside(
    database: &Database,
    after: u64,
    bytes_max: usize,
) -> Result<Vec<SetAside>, Fault> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    for row in database.begin_read()?.open_table(ASIDE)?.range(after.saturating_add(1)..)? {
        let (number, row) = row?;
        let (code, text, entry) = row.value();
        found.push(SetAside {
            number: number.value(),
            message: entry::decode(entry).map_or_else(|| Message::new("", entry), |it| it.message),
            error: Error::refused(Code::from_number(code), text),
        });
        bytes += text.len() + entry.len();
        if bytes >= bytes_max {
            break;
        }
    }
    Ok(found)
}

struct Tables<'t> {
    meta: Table<'t, &'static str, u64>,
    waiting: Table<'t, u64, &'static [u8]>,
    aside: Table<'t, u64, (u16, &'static str, &'static [u8])>,
}

impl Tables<'_> {
    fn open(transaction: &WriteTransaction) -> Result<Tables<'_>, Fault> {
        Ok(Tables {
            meta: transaction.open_table(META)?,
            waiting: transaction.open_table(WAITING)?,
            aside: transaction.open_table(ASIDE)?,
        })
    }

    fn apply(&mut self, change: &Change) -> Result<Result<u64>, Fault> {
        let (next, held) = (number(&self.meta, "next")?, number(&self.meta, "bytes")?);
        let bytes = match change {
            Change::Append { entries, bytes_max } => {
                let added: u64 = entries.iter().map(|entry| entry.len() as u64).sum();
                if held.saturating_add(added) > *bytes_max {
                    return Ok(Err(self.full(held, *bytes_max)?));
                }
                for (number, entry) in (next..).zip(entries) {
                    self.waiting.insert(number, entry.as_slice())?;
                }
                self.meta.insert("next", next + entries.len() as u64)?;
                held + added
            }
            Change::Settle(settlement) => held.saturating_sub(self.settle(settlement)?),
            Change::ClearAside { through } => held.saturating_sub(self.clear_aside(*through)?),
        };
        self.meta.insert("bytes", bytes)?;
        Ok(Ok(next))
    }

    /// Returns the bytes that it freed.
    fn settle(&mut self, settlement: &Settlement) -> Result<u64, Fault> {
        let mut freed = 0;
        for number in &settlement.confirmed {
            freed += self.waiting.remove(number)?.map_or(0, |entry| entry.value().len() as u64);
        }
        for (number, code, text) in &settlement.refused {
            if let Some(entry) = self.waiting.remove(number)? {
                self.aside.insert(number, (code.number(), text.as_str(), entry.value()))?;
            }
        }
        Ok(freed)
    }

    /// Returns the bytes that it freed.
    fn clear_aside(&mut self, through: u64) -> Result<u64, Fault> {
        let mut freed = 0;
        while self.aside.first()?.is_some_and(|(number, _)| number.value() <= through) {
            freed += self.aside.pop_first()?.map_or(0, |(_, row)| row.value().2.len() as u64);
        }
        Ok(freed)
    }

    fn full(&self, held: u64, bytes_max: u64) -> Result<Error, Fault> {
        let Tally { waiting, aside, .. } = self.tally()?;
        let remedy = if aside > 0 { "clear what is set aside" } else { "wait for the broker" };
        let text = format!(
            "the outbox holds {held} of {bytes_max} bytes (messages waiting: {waiting}, set aside: \
             {aside}); {remedy}, or raise the limit"
        );
        Ok(Error::refused(Code::OutboxFull, text))
    }

    fn tally(&self) -> Result<Tally, Fault> {
        let next = number(&self.meta, "next")?;
        let first = self.waiting.first()?.map_or(next, |(number, _)| number.value());
        Ok(Tally { first, next, waiting: self.waiting.len()?, aside: self.aside.len()? })
    }
}

fn number(meta: &impl ReadableTable<&'static str, u64>, key: &str) -> Result<u64, Fault> {
    Ok(meta.get(key)?.ok_or_else(|| format!("it is damaged: `{key}` is missing"))?.value())
}

#[cfg(test)]
mod tests {
    use redb::backends::InMemoryBackend;

    use super::*;

    fn database() -> Database {
        let database = Database::builder().create_with_backend(InMemoryBackend::new()).unwrap();
        create(&database, Secret(*b"0123456789abcdef")).unwrap();
        database
    }

    #[test]
    fn the_producer_stays_and_the_starts_rise() {
        let database = database();
        for starts in 1..=2 {
            let (identity, _) = start(&database).unwrap();
            assert_eq!((&identity.producer.0, identity.starts), (b"0123456789abcdef", starts));
        }
    }

    #[test]
    fn a_later_format_is_refused() {
        let database = database();
        let transaction = database.begin_write().unwrap();
        transaction.open_table(META).unwrap().insert("format", 2).unwrap();
        transaction.commit().unwrap();
        assert!(start(&database).err().unwrap().to_string().contains("format 2"));
    }

    #[test]
    fn an_append_that_does_not_fit_fails_alone() {
        let append = |bytes| Change::Append { entries: vec![vec![0; bytes]; 2], bytes_max: 100 };
        let (outcomes, tally) = commit(&database(), [30, 21, 20].map(append).iter()).unwrap();
        let outcomes: Vec<_> = outcomes.into_iter().map(|it| it.map_err(|e| e.code())).collect();
        assert_eq!(outcomes, [Ok(1), Err(Some(Code::OutboxFull)), Ok(3)]);
        assert_eq!((tally.first, tally.next, tally.waiting), (1, 5, 4));
    }
}
