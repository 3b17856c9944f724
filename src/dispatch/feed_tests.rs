//! Orders of the store's events that are hard to bring about from outside.

use std::time::{Duration, Instant};

use niobus_codec::Position;
use niobus_codec::record::{Envelope, Record};

use super::{Feed, Group, Message, Standing, Terms};
use crate::budget::Budget;
use crate::session::QueueKey;
use crate::store::{Fetched, StoredRun};

fn attempts_sent(group: &mut Group<Message>) -> Vec<u32> {
    let mut attempts = Vec::new();
    group.send(&mut Vec::new(), |_, item| attempts.push(item.message.attempt));
    attempts
}

#[test]
fn late_word_of_a_resent_dead_letter_does_not_block_its_key() {
    let (member, first, minute) = (QueueKey::default(), Position::from(1), Duration::from_secs(60));
    let mut group = Group::new(super::Choice::ShortestWait, minute, 10, Instant::now());
    group.join(member, Standing::Active, (1 << 20, 10));
    let mut feed =
        Feed::new(1, 0..1, Terms { ack_wait: minute, attempts_max: 5 }, Budget::new(1 << 20));
    let (mut fields, mut records) = (Vec::new(), Vec::new());
    Envelope { key: Some("x"), ..Envelope::default() }.put(&mut fields);
    Record { topic: b"t", fields: &fields, body: b"m" }.put(&mut records);
    let run = StoredRun { first, count: 1, failures: 0, age_ms: 0, records: records.into() };
    let found = Fetched { runs: vec![run], through: first, at_end: true, ..Fetched::default() };

    feed.scanned(&mut group, 0, &found);
    assert_eq!(attempts_sent(&mut group), [1]);
    feed.consumed(&mut group, member, 1);
    feed.nack(&mut group, member, first, Duration::ZERO, "");
    feed.revived(&[first]);
    feed.scanned(&mut group, 0, &Fetched { through: first, at_end: true, ..Fetched::default() });
    assert!(feed.next_refetch(&group).is_some());
    feed.refetched(&mut group, &found);
    assert_eq!(attempts_sent(&mut group), [2]);
}
