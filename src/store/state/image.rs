//! The state as tagged fields, for snapshots.

use bytes::Bytes;
use niobus_codec::fields::{self, Malformed, Scalar};
use niobus_codec::record::Record;
use niobus_codec::{Position, structures};

use super::cluster::{Plan, Roster, Stream, Streams};
use super::command::{Creation, Failure, Run};
use super::producers::{Place, Producer};
use super::{Durable, Retained, State};
use crate::routing::Selector;
use crate::store::layout::Layout;
use crate::store::log::{NUMBERS_END, Stamp};
use crate::store::positions::Positions;

structures! {
    pub(in crate::store) struct Image {
        1 shard: u16,
        2 applied: Stamp,
        3 next_sequence: u64,
        4 floor: u64,
        5 void: Set,
        6 durables: Vec<DurableImage>,
        7 producers: Vec<ProducerImage>,
        8 retained: Vec<RetainedImage>,
        9 expiring: Vec<ExpiringImage>,
        10 roster: Option<Roster>,
        11 streams: Vec<Stream>,
        12 layout: Layout,
        13 plan: Plan,
        14 id_base: u64,
    }

    pub(in crate::store) struct DurableImage {
        1 id: u64,
        2 spec: Creation,
        3 pending: Set,
        4 dead: Set,
        5 failures: Vec<Failure>,
        6 reasons: Vec<Failure>,
        7 adopting: Run,
    }

    pub(in crate::store) struct ProducerImage {
        1 id_high: u64,
        2 id_low: u64,
        3 seen_ms: u64,
        4 next: u64,
        5 gaps: Vec<Run>,
        6 places: Vec<PlaceImage>,
    }

    pub(in crate::store) struct PlaceImage {
        1 first: u64,
        2 count: u64,
        3 sequence: u64,
    }

    pub(in crate::store) struct RetainedImage {
        1 sequence: u64,
        2 time_ms: u64,
        3 record: Bytes,
        /// Where it is not the position of `sequence`.
        4 position: Option<Position>,
    }

    pub(in crate::store) struct ExpiringImage {
        1 due_ms: u64,
        2 sequences: Set,
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::store) struct Set(Positions);

impl State {
    pub(in crate::store) fn image(&self) -> Image {
        let retained = self.retained.values().map(|value| RetainedImage {
            sequence: value.sequence,
            time_ms: value.time_ms,
            record: value.record.clone(),
            position: Some(value.position).filter(|at| *at != self.position(value.sequence)),
        });
        let expiring = self
            .expiring
            .iter()
            .map(|(due_ms, set)| ExpiringImage { due_ms: *due_ms, sequences: Set(set.clone()) });
        Image {
            shard: self.shard,
            applied: self.applied,
            next_sequence: self.next_sequence,
            floor: self.floor,
            void: Set(self.void.clone()),
            durables: self.durables.iter().map(durable_image).collect(),
            producers: self.producers.iter().map(producer_image).collect(),
            retained: retained.collect(),
            expiring: expiring.collect(),
            roster: self.roster.clone(),
            streams: self.streams.image(),
            layout: self.layout.clone(),
            plan: self.plan.clone(),
            id_base: self.id_base,
        }
    }

    pub(in crate::store) fn restore(image: Image) -> Result<State, Malformed> {
        if !image.is_possible() {
            return Err(Malformed("its numbers are impossible"));
        }
        let mut state = State {
            applied: image.applied,
            next_sequence: image.next_sequence,
            floor: image.floor,
            void: image.void.0,
            expiring: image.expiring.into_iter().map(|set| (set.due_ms, set.sequences.0)).collect(),
            roster: image.roster,
            streams: Streams::restore(image.streams),
            layout: image.layout,
            plan: image.plan,
            id_base: image.id_base,
            grown_at: image.applied.index,
            ..State::new(image.shard)
        };
        for image in image.durables {
            let spec = image.spec.into_spec();
            let selector = Selector::new(&spec.pattern, &spec.filter)
                .map_err(|_| Malformed("a durable's pattern or filter is not understood"))?;
            let reason = |dead: Failure| (dead.sequence, (dead.attempts, dead.reason));
            let durable = Durable {
                pending: image.pending.0,
                dead: image.dead.0,
                failures: image.failures.iter().map(|f| (f.sequence, f.attempts)).collect(),
                reasons: image.reasons.into_iter().map(reason).collect(),
                ..Durable::new(spec, selector, image.adopting.range())
            };
            state.insert(image.id, durable);
        }
        for image in image.producers {
            let place = |place: &PlaceImage| Place {
                numbers: place.first..place.first.saturating_add(place.count),
                sequence: place.sequence,
            };
            let producer = Producer {
                seen_ms: image.seen_ms,
                next: image.next,
                gaps: image.gaps.iter().map(Run::range).collect(),
                places: image.places.iter().map(place).collect(),
            };
            let id = u128::from(image.id_high) << 64 | u128::from(image.id_low);
            state.producers.restore(id.to_be_bytes(), producer);
        }
        for RetainedImage { sequence, time_ms, record, position } in image.retained {
            let position = position.unwrap_or(state.position(sequence));
            let topic = Record::take(&mut &record[..])?.topic;
            state.retain(
                topic,
                Some(Retained { sequence, position, time_ms, record: record.clone() }),
            );
        }
        Ok(state)
    }
}

impl Image {
    /// Whether it keeps to the bounds and the order that the state's arithmetic relies on.
    fn is_possible(&self) -> bool {
        let Stamp { index, time_ms, .. } = self.applied;
        let held = self.durables.iter().flat_map(|durable| [&durable.pending, &durable.dead]);
        let mut sets =
            held.chain(self.expiring.iter().map(|set| &set.sequences)).chain([&self.void]);
        index.max(time_ms).max(self.id_base) < NUMBERS_END
            && [1, self.floor, self.next_sequence, NUMBERS_END].is_sorted()
            && sets.all(|Set(set)| set.max().is_none_or(|last| last < self.next_sequence))
            && self.producers.iter().all(ProducerImage::is_possible)
    }
}

impl ProducerImage {
    fn is_possible(&self) -> bool {
        let borders = self.gaps.iter().map(Run::range).flat_map(|gap| [gap.start, gap.end]);
        borders.chain([self.next]).is_sorted()
            && self.gaps.iter().all(|gap| !gap.range().is_empty())
            && self.places.iter().all(|place| place.sequence.max(place.count) < NUMBERS_END)
    }
}

fn durable_image((id, durable): (&u64, &Durable)) -> DurableImage {
    let failure = |sequence: &u64, attempts: &u32, reason: &str| Failure {
        sequence: *sequence,
        attempts: *attempts,
        reason: reason.to_owned(),
    };
    DurableImage {
        id: *id,
        spec: Creation::new(durable.spec.clone(), None),
        pending: Set(durable.pending.clone()),
        dead: Set(durable.dead.clone()),
        failures: durable.failures.iter().map(|(at, count)| failure(at, count, "")).collect(),
        reasons: durable.reasons.iter().map(|(at, (count, why))| failure(at, count, why)).collect(),
        adopting: durable.adopting.clone().into(),
    }
}

fn producer_image((id, producer): (&[u8; 16], &Producer)) -> ProducerImage {
    let id = u128::from_be_bytes(*id);
    let place = |Place { numbers, sequence }: &Place| PlaceImage {
        first: numbers.start,
        count: numbers.end - numbers.start,
        sequence: *sequence,
    };
    ProducerImage {
        id_high: (id >> 64) as u64,
        id_low: id as u64,
        seen_ms: producer.seen_ms,
        next: producer.next,
        gaps: producer.gaps.iter().cloned().map(Run::from).collect(),
        places: producer.places.iter().map(place).collect(),
    }
}

impl Scalar for Set {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        out.push(tag);
        fields::put_varint(out, self.0.serialized_size());
        self.0.serialize_into(out).expect("a vector takes any write");
    }

    fn parse(value: &[u8]) -> Result<Set, Malformed> {
        Positions::deserialize_from(value).map(Set).map_err(|_| Malformed("a set is not valid"))
    }
}
