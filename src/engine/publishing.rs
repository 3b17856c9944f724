//! From a Publish datagram to the queues that want its messages.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Numbering, Publish, Refused};
use niobus_codec::deliver::Marks;
use niobus_codec::fields::Fields;
use niobus_codec::record::{self, ReplyTo};

use super::Engine;
use super::federation::unconfirmed;
use super::links::violation;
use super::memory::Obstacle;
use super::permitting::not_allowed;
use super::staging::Fate;
use crate::refusal::Refusal;
use crate::session::{Admitted, Cursor, Parcel, Parked, Records, Role, SessionKey, next_parcel};

/// Numbers stay far from overflow.
const NUMBER_MAX: u64 = i64::MAX as u64;

/// What is to become of a parcel.
enum Course {
    Wait(Obstacle),
    Store(Admitted),
    /// `targets` holds its subscriptions.
    Deliver(Admitted),
}

impl Engine {
    pub(super) fn publish(
        &mut self,
        key: SessionKey,
        publish: &Publish<'_>,
    ) -> Result<(), Refusal> {
        let session = &mut self.sessions[key];
        if !session.credit.spend(publish.records.len()) {
            return Err(violation("it publishes more than its credit"));
        }
        let numbering = Numbering::read_fields(publish.fields).map_err(violation)?;
        let highest = publish.first.max(numbering.first.unwrap_or(0));
        if publish.first <= session.intake.last || highest > NUMBER_MAX {
            return Err(violation("message numbers must rise"));
        }
        let (mut cursor, mut records) =
            (Cursor { number: publish.first, numbering }, publish.records);
        // The records keep their room while they are routed, since some may have to stay.
        let room = self.budget.charge(records.len());
        if session.intake.parked.is_empty()
            && let Some(obstacle) = self.route(key, &mut cursor, &mut records)?
        {
            self.wait_for(obstacle, key);
        }
        drop(room);
        let (count, bytes) = record::prefix(records, u32::MAX, usize::MAX);
        if bytes < records.len() {
            return Err(violation("a record is cut short"));
        }
        let intake = &mut self.sessions[key].intake;
        intake.last = cursor.number + u64::from(count) - 1;
        if !records.is_empty() || !intake.parked.is_empty() {
            // An empty one costs no credit, and the next says all that it did.
            if intake.parked.back().is_some_and(|last| last.records.is_empty()) {
                intake.parked.pop_back();
            }
            intake.parked.push_back(Parked { cursor, records: self.budget.share(records) });
        }
        Ok(())
    }

    /// Routes what a session had to leave waiting, until the next obstacle.
    pub(super) fn route_parked(&mut self, key: SessionKey) {
        while let Some(mut parked) = self.touch(key).and_then(|s| s.intake.parked.pop_front()) {
            let mut records = &parked.records[..];
            match self.route(key, &mut parked.cursor, &mut records) {
                Ok(None) => {}
                Ok(Some(obstacle)) => {
                    parked.records = parked.records.slice_ref(records);
                    self.sessions[key].intake.parked.push_front(parked);
                    return self.wait_for(obstacle, key);
                }
                Err(why) => return self.stop(key, &why),
            }
        }
    }

    /// Routes records from the front until they are used up, or something is in the way.
    fn route(
        &mut self,
        key: SessionKey,
        cursor: &mut Cursor,
        records: &mut &[u8],
    ) -> Result<Option<Obstacle>, Refusal> {
        let session = &self.sessions[key];
        let (session_id, mut staged) = (session.identity.id, session.intake.staged_bytes > 0);
        let principal = &session.identity.principal;
        let restricted = (!principal.permissions.may_publish_all()).then(|| principal.clone());
        let (mut obstacle, mut count_max) = (None, usize::MAX);
        while !records.is_empty() {
            let mut rest = *records;
            let parcel = next_parcel(
                &mut rest,
                session_id,
                self.config.message_max,
                self.keys_left().min(count_max),
            );
            let mut parcel = parcel.map_err(violation)?;
            if let Some(principal) = &restricted
                && parcel
                    .verdict
                    .as_ref()
                    .is_ok_and(|admitted| !matches!(admitted.role, Role::Reply(_)))
                && !principal.permissions.may_publish(parcel.topic)
            {
                let topic = String::from_utf8_lossy(parcel.topic);
                parcel.verdict = Err(not_allowed(principal, format_args!("publish to {topic}")));
            }
            if let Some(storage) = &mut self.storage {
                let whole = parcel.count;
                storage.sort(&mut parcel);
                // What is cut off is scanned again, so later parcels start no longer than they need be.
                count_max = if parcel.count < whole {
                    parcel.count as usize
                } else {
                    count_max.saturating_mul(2)
                };
                rest = &records[parcel.records.len()..];
            }
            let fate = match self.course_of(key, &parcel, &cursor.numbering) {
                Ok(Course::Wait(found)) => {
                    obstacle = Some(found);
                    break;
                }
                Ok(Course::Store(admitted)) => {
                    Some(self.start_storing(key, cursor, &parcel, admitted))
                }
                Ok(Course::Deliver(admitted)) if staged => Some(Fate::Live(admitted)),
                Err(why) if staged => Some(Fate::Refused(why)),
                Ok(Course::Deliver(admitted)) => {
                    let records = Records::new(parcel.records, parcel.count);
                    if let Err(why) = self.deliver_live(key, parcel.topic, records, admitted) {
                        self.refuse(key, cursor.number, parcel.count, why);
                    }
                    None
                }
                Err(why) => {
                    self.refuse(key, cursor.number, parcel.count, why);
                    None
                }
            };
            if let Some(fate) = fate {
                self.stage(key, cursor.number, &parcel, fate);
                staged = true;
            }
            *records = rest;
            cursor.advance(parcel.count);
        }
        let intake = &mut self.sessions[key].intake;
        intake.routed = cursor.number - 1;
        if !staged {
            intake.settled = intake.routed;
        }
        Ok(obstacle)
    }

    #[inline]
    fn course_of(
        &mut self,
        key: SessionKey,
        parcel: &Parcel<'_>,
        numbering: &Numbering,
    ) -> Result<Course, Refusal> {
        if self.closing_at.is_some() {
            return Ok(Course::Wait(Obstacle::Shutdown));
        }
        // Before the verdict, since a refusal takes memory too.
        if self.budget.is_overdrawn() {
            return Ok(Course::Wait(Obstacle::Memory));
        }
        let admitted = parcel.verdict.clone()?;
        self.find_targets(parcel.topic);
        // Filters are evaluated too late to stop the run that overfills a queue, so they stop the next.
        let overfilled = if self.filtered { self.overfilled.take() } else { None };
        if let Some(queue) = overfilled.or_else(|| self.overflowing_target()) {
            return Ok(Course::Wait(Obstacle::Queue(queue)));
        }
        if !matches!(admitted.role, Role::Reply(_)) && self.must_store(parcel, admitted)? {
            if self.sessions[key].intake.refused_round >= Some(numbering.round) {
                let text = "the store has refused an earlier message";
                return Err(Refusal::new(Code::StoreFailed, text));
            }
            return Ok(Course::Store(admitted));
        }
        if numbering.resent {
            return Err(Refusal::new(
                Code::OutcomeUnknown,
                "it was sent in a session that was lost",
            ));
        }
        let doubted = self.doubt.is_some() && admitted.role == Role::Messages;
        if doubted && self.waits_in_doubt() {
            return Ok(Course::Wait(Obstacle::Doubt));
        }
        Ok(Course::Deliver(Admitted { doubted, ..admitted }))
    }

    #[inline]
    pub(super) fn find_targets(&mut self, topic: &[u8]) {
        self.targets.clear();
        self.filtered = !topic.is_empty() && self.router.find(topic, &mut self.targets);
    }

    /// Gives messages that are not stored to `targets`, or a reply to its asker.
    #[inline]
    pub(super) fn deliver_live(
        &mut self,
        publisher: SessionKey,
        topic: &[u8],
        records: Records<'_>,
        admitted: Admitted,
    ) -> Result<(), Refusal> {
        let records = records.marked(Marks { ttl_ms: admitted.ttl_ms, ..Marks::default() });
        if let Role::Reply(to) = admitted.role {
            self.route_reply(to, &records)?;
        } else {
            if self.keys_left() == 0 {
                self.check_room_for_key(records.bytes)?;
            }
            if !self.offer_to_targets(&records, Some(publisher)) && admitted.role == Role::Request {
                let text = format!("nobody subscribes to {}", String::from_utf8_lossy(topic));
                return Err(Refusal::new(Code::NoResponders, text));
            }
            if admitted.retain {
                self.retained.set(records.bytes, records.marks, self.now);
            }
        }
        self.count_published(topic, &records);
        if admitted.doubted { Err(unconfirmed()) } else { Ok(()) }
    }

    #[inline]
    pub(super) fn count_published(&mut self, topic: &[u8], records: &Records<'_>) {
        self.topics.traffic.note(topic, records.count, records.bytes.len(), self.now);
        self.stats.published += u64::from(records.count);
        self.stats.published_bytes += records.bytes.len() as u64;
    }

    pub(super) fn refuse(&mut self, key: SessionKey, first: u64, count: u32, why: Refusal) {
        self.stats.refused += u64::from(count);
        self.send(
            key,
            &Datagram::Refused(Refused { first, count, code: why.code, text: why.text }),
        );
    }

    fn route_reply(&mut self, to: ReplyTo, records: &Records<'_>) -> Result<(), Refusal> {
        match self.sessions_by_id.get(&to.session).copied() {
            Some(asker) => self.offer_reply(asker, records),
            None if self.relay_reply(to, records) => Ok(()),
            None => Err(Refusal::new(Code::AskerGone, "the client that asked has stopped")),
        }
    }
}
