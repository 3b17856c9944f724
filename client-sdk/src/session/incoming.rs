//! What the broker's datagrams do.

use std::sync::Arc;
use std::time::{Duration, Instant};

use niobus_codec::Code;
use niobus_codec::datagram::{
    self, Close, Datagram, Ended, Interest, Notice, NoticeKind, Refused, Stored,
};
use niobus_codec::deliver::{self, Marks, REPLIES};
use niobus_codec::fields::{Fields, Malformed};
use niobus_codec::record::{Envelope, Record};

use super::Session;
use super::subscriptions::FIRST_CALL_ID;
use crate::delivery::{Delivery, Run};
use crate::error::Error;
use crate::event::Event;
use crate::inbox::Inbox;
use crate::receipt::Receipt;

impl Session {
    /// Handles one body. The inboxes that need waking are added to `filled`. Returns the broker's
    /// Close, if this was it.
    pub(crate) fn handle(
        &mut self,
        body: &[u8],
        filled: &mut Vec<Arc<Inbox>>,
        now: Instant,
    ) -> Result<Option<Close>, Malformed> {
        let datagram = Datagram::decode(body)?;
        if datagram::is_sequenced(datagram.kind()) {
            self.stream.count_received();
        }
        match datagram {
            Datagram::Deliver(runs) => {
                self.remind(now);
                self.deliver(runs, filled, now)?;
            }
            Datagram::Gap(gap) => {
                if let Some(inbox) = self.subscriptions.find(gap.subscription) {
                    inbox.push_gap(Some(gap.count).filter(|count| *count > 0));
                    filled.push(inbox.clone());
                }
            }
            Datagram::Heartbeat(heartbeat) => {
                self.stream.acknowledge(heartbeat.received)?;
                self.stream.asked |= heartbeat.answer;
            }
            Datagram::Receipt(receipt) => self.confirm(receipt.through, |_| Receipt::LIVE)?,
            Datagram::Stored(Stored { first, count, position, duplicate }) => {
                self.confirm(last_of(first, count), |number| match number.checked_sub(first) {
                    Some(offset) => Receipt {
                        stored: true,
                        duplicate,
                        position: position.map(|at| at.plus(offset)),
                    },
                    None => Receipt::LIVE,
                })?;
            }
            Datagram::Refused(Refused { first, count, code, text }) => {
                let error = |count| match code {
                    Code::OutcomeUnknown => Error::Unconfirmed { unsent: 0, unknown: count },
                    _ => Error::Refused { code, text: text.clone(), count },
                };
                self.refused(first, error(1));
                self.outcomes.fail(first..first.saturating_add(count.into()), error);
                self.confirm(last_of(first, count), |_| Receipt::LIVE)?;
            }
            Datagram::Ended(Ended { subscription, code, text }) => {
                self.subscriptions.remove(subscription, Error::Closed { code, text }, None);
            }
            Datagram::Credit(credit) => self.outgoing.add_credit(credit.bytes),
            Datagram::Hold(hold) => self.holds.add(hold),
            Datagram::Release(release) => self.holds.release(release.id),
            Datagram::Notice(notice) => self.notice(notice),
            Datagram::Interest(Interest { id, subscribed }) => {
                if let Some(topic) = self.calls.set_interest(id, subscribed) {
                    self.events.add(Event::Interest { topic, subscribed });
                }
            }
            Datagram::Row(row) => self.calls.add_row(*row),
            Datagram::Done(done) if done.id >= FIRST_CALL_ID => self.calls.answered(done),
            Datagram::Done(done) => self.subscriptions.answered(done, &mut self.stream),
            Datagram::Close(close) => return Ok(Some(close)),
            Datagram::Unknown(_) => {}
            _ => return Err(Malformed("it is not for a broker to send now")),
        }
        Ok(None)
    }

    fn confirm(&mut self, through: u64, receipt: impl Fn(u64) -> Receipt) -> Result<(), Malformed> {
        if !self.outgoing.confirm(through) {
            return Err(Malformed("it settles messages that were not sent"));
        }
        self.outcomes.confirm(through, receipt);
        Ok(())
    }

    fn notice(&mut self, Notice { kind, name, keys }: Notice) {
        let event = match kind {
            NoticeKind::Servers => {
                return self.terms.servers = name.split(',').map(String::from).collect();
            }
            NoticeKind::Draining => Event::Draining,
            NoticeKind::Drained => Event::Drained,
            NoticeKind::Resumed => Event::Resumed,
            NoticeKind::MemberStopped => Event::MemberStopped { name, keys },
            NoticeKind::PublisherStopped => Event::PublisherStopped { name, keys },
            _ => return,
        };
        match event {
            Event::Draining | Event::Resumed => self.draining = event == Event::Draining,
            Event::Drained => self.subscriptions.inboxes().for_each(Inbox::push_drained),
            _ => {}
        }
        self.events.add(event);
    }

    fn deliver(
        &mut self,
        mut runs: &[u8],
        filled: &mut Vec<Arc<Inbox>>,
        now: Instant,
    ) -> Result<(), Malformed> {
        while !runs.is_empty() {
            let run = deliver::Run::take(&mut runs)?;
            if run.subscription == REPLIES {
                self.deliver_replies(run.records)?;
            } else if let Some(inbox) = self.subscriptions.find(run.subscription) {
                let (marks, index) = (Marks::read_fields(run.fields)?, run.subscription - inbox.id);
                let expires =
                    marks.ttl_ms.and_then(|ms| now.checked_add(Duration::from_millis(ms)));
                inbox.push(
                    Run { marks, expires, inbox: inbox.id, index, ..self.keep(run.records) },
                    run.count,
                );
                if !filled.last().is_some_and(|last| Arc::ptr_eq(last, inbox)) {
                    filled.push(inbox.clone());
                }
            }
        }
        Ok(())
    }

    fn deliver_replies(&mut self, mut records: &[u8]) -> Result<(), Malformed> {
        while !records.is_empty() {
            let start = records;
            let to = Envelope::parse(Record::take(&mut records)?.fields)?.reply_to;
            let to = to.ok_or(Malformed("a reply has no address"))?;
            if let Some(slot) = self.outcomes.take_request(to.request) {
                let reply = self.keep(&start[..start.len() - records.len()]);
                slot.fill(Ok(Delivery::new(Arc::new(reply), 0, 0)));
            }
        }
        Ok(())
    }

    fn keep(&self, records: &[u8]) -> Run {
        Run {
            records: self.pool.copy(records),
            marks: Marks::default(),
            expires: None,
            inbox: REPLIES,
            index: 0,
            session: self.terms.session,
            upstream: self.upstream.clone(),
        }
    }
}

fn last_of(first: u64, count: u32) -> u64 {
    first.saturating_add(count.into()).saturating_sub(1)
}
