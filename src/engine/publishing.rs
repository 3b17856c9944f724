//! From a Publish datagram to the queues that want its messages.

use niobus_codec::Code;
use niobus_codec::datagram::{Datagram, Publish, Refused};
use niobus_codec::record::{self, ReplyTo};

use super::Engine;
use super::lifecycle::shutting_down;
use super::links::violation;
use super::memory::Obstacle;
use crate::refusal::Refusal;
use crate::session::{Admitted, Parcel, Parked, Records, SessionKey, next_parcel};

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
        // Numbers stay far from overflow.
        if publish.first <= session.intake.last || publish.first > i64::MAX as u64 {
            return Err(violation("message numbers must rise"));
        }
        let (mut first, mut records) = (publish.first, publish.records);
        // The records keep their room while they are routed, since some may have to stay.
        let room = self.budget.charge(records.len());
        if session.intake.parked.is_empty()
            && let Some(obstacle) = self.route(key, &mut first, &mut records)?
        {
            self.wait_for(obstacle, key);
        }
        drop(room);
        let (count, bytes) = record::prefix(records, u32::MAX, usize::MAX);
        if bytes < records.len() {
            return Err(violation("a record is cut short"));
        }
        let intake = &mut self.sessions[key].intake;
        intake.last = first + u64::from(count) - 1;
        if !records.is_empty() || !intake.parked.is_empty() {
            // An empty one costs no credit, and the next says all that it did.
            if intake.parked.back().is_some_and(|last| last.records.is_empty()) {
                intake.parked.pop_back();
            }
            intake.parked.push_back(Parked { first, records: self.budget.share(records) });
        }
        Ok(())
    }

    /// Routes what a session had to leave waiting, until the next obstacle.
    pub(super) fn route_parked(&mut self, key: SessionKey) {
        while let Some(mut parked) = self.touch(key).and_then(|s| s.intake.parked.pop_front()) {
            let mut records = &parked.records[..];
            match self.route(key, &mut parked.first, &mut records) {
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
        first: &mut u64,
        records: &mut &[u8],
    ) -> Result<Option<Obstacle>, Refusal> {
        let session_id = self.sessions[key].identity.id;
        let mut obstacle = None;
        while !records.is_empty() {
            let mut rest = *records;
            let parcel =
                next_parcel(&mut rest, session_id, self.config.message_max, self.keys_left())
                    .map_err(violation)?;
            let count = parcel.count;
            match self.route_parcel(key, parcel) {
                Ok(None) => {}
                Ok(found) => {
                    obstacle = found;
                    break;
                }
                Err(Refusal { code, text }) => {
                    self.stats.refused += u64::from(count);
                    self.send(
                        key,
                        &Datagram::Refused(Refused { first: *first, count, code, text }),
                    );
                }
            }
            *records = rest;
            *first += u64::from(count);
        }
        self.sessions[key].intake.settled = *first - 1;
        Ok(obstacle)
    }

    #[inline]
    fn route_parcel(
        &mut self,
        publisher: SessionKey,
        parcel: Parcel<'_>,
    ) -> Result<Option<Obstacle>, Refusal> {
        if self.closing_at.is_some() {
            return Err(shutting_down());
        }
        // Before the verdict, since a refusal takes memory too.
        if self.budget.is_overdrawn() {
            return Ok(Some(Obstacle::Memory));
        }
        let admitted = parcel.verdict?;
        let records = Records::new(parcel.records, parcel.count);
        if let Admitted::Reply(to) = admitted {
            self.route_reply(to, &records)?;
        } else {
            self.targets.clear();
            self.router.find(parcel.topic, &mut self.targets);
            if let Some(queue) = self.overflowing_target() {
                return Ok(Some(Obstacle::Queue(queue)));
            }
            if self.keys_left() == 0 {
                self.check_room_for_key(parcel.records)?;
            }
            let heard = self.offer_to_targets(&records, Some(publisher));
            if admitted == Admitted::Request && !heard {
                let text =
                    format!("nobody subscribes to {}", String::from_utf8_lossy(parcel.topic));
                return Err(Refusal::new(Code::NoResponders, text));
            }
        }
        self.stats.published += u64::from(parcel.count);
        self.stats.published_bytes += parcel.records.len() as u64;
        Ok(None)
    }

    /// A run is no longer than this, so that the message which meets the limit is alone.
    #[inline]
    fn keys_left(&self) -> usize {
        self.config.keys_max.saturating_sub(self.stats.open_keys)
    }

    fn route_reply(&mut self, to: ReplyTo, records: &Records<'_>) -> Result<(), Refusal> {
        match self.sessions_by_id.get(&to.session) {
            Some(&asker) => self.offer_reply(asker, records),
            None => Err(Refusal::new(Code::AskerGone, "the client that asked has stopped")),
        }
    }
}
