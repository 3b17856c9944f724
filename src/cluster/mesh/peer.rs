//! One run of another node: the route to it, a channel for calls and a channel for messages.

use std::collections::BTreeSet;

use bytes::{Buf, Bytes};

use super::channel::Channel;
use super::routes::{Advert, LinkId, Route};
use super::topology::{NodeId, Topology};
use super::wire::{CHUNK_BYTES_MAX, Frame, Packet, Segment};

/// Each batch has room for both, so calls go first and yet starve nothing.
const CALLS_BATCH_BYTES: usize = 4 * CHUNK_BYTES_MAX;
const MESSAGES_BATCH_BYTES: usize = 2 * CHUNK_BYTES_MAX;

const REPLY_LANE: u8 = 0;
const REQUEST_LANE: u8 = 1;

/// What the layers above must hear, in this order.
#[derive(Debug, PartialEq)]
pub(super) enum Event {
    Topology(Topology),
    Message(NodeId, Bytes),
    Request(Caller, Bytes),
    /// `None` if the call has failed.
    Reply(u64, Option<Bytes>),
}

/// Where a reply goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Caller {
    pub(super) node: NodeId,
    epoch: u64,
    call: u64,
}

pub(super) struct Peer {
    pub(super) run: u64,
    /// Empty while there is none.
    route: Route,
    pub(super) routeless_ticks: u32,
    pub(super) messages: Channel,
    calls: Channel,
    pub(super) unanswered: BTreeSet<u64>,
}

impl Peer {
    pub(super) fn new(run: u64, epoch: u64) -> Peer {
        Peer {
            run,
            route: Route::new(),
            routeless_ticks: 0,
            messages: Channel::new(epoch, false),
            calls: Channel::new(epoch, true),
            unanswered: BTreeSet::new(),
        }
    }

    pub(super) fn first_link(&self) -> Option<LinkId> {
        self.route.first().map(|(link, _)| *link)
    }

    pub(super) fn highest_epoch(&self) -> u64 {
        self.calls.epoch().max(self.messages.epoch())
    }

    pub(super) fn set_route(&mut self, route: Route, events: &mut Vec<Event>) {
        if route == self.route {
            return;
        }
        self.route = route;
        self.routeless_ticks = 0;
        self.calls.reroute();
        self.messages.reroute();
        if self.route.is_empty() {
            self.fail_calls(events);
        }
    }

    #[must_use]
    pub(super) fn call(&mut self, call: u64, body: Bytes) -> bool {
        !self.route.is_empty()
            && self.calls.push(REQUEST_LANE, numbered(call, body))
            && self.unanswered.insert(call)
    }

    pub(super) fn reply(&mut self, caller: Caller, body: Bytes, events: &mut Vec<Event>) {
        if self.calls.open_epoch() == Some(caller.epoch)
            && !self.calls.push(REPLY_LANE, numbered(caller.call, body))
        {
            self.calls.end_epoch();
            self.fail_calls(events);
        }
    }

    pub(super) fn receive_call(&mut self, packet: &Packet, events: &mut Vec<Event>) {
        let before = self.calls.open_epoch();
        self.calls.receive(packet.epoch, &packet.segment);
        if before.is_some() && before != self.calls.open_epoch() {
            self.fail_calls(events);
        }
        let Segment::Data { lane, .. } = packet.segment else { return };
        while let Some(mut body) = self.calls.next_message(lane) {
            let Ok(call) = body.try_get_u64() else {
                self.calls.end_epoch();
                return self.fail_calls(events);
            };
            if lane == REQUEST_LANE {
                let caller = Caller { node: packet.from, epoch: packet.epoch, call };
                events.push(Event::Request(caller, body));
            } else if self.unanswered.remove(&call) {
                events.push(Event::Reply(call, Some(body)));
            }
        }
    }

    pub(super) fn fail_calls(&mut self, events: &mut Vec<Event>) {
        let calls = std::mem::take(&mut self.unanswered);
        events.extend(calls.into_iter().map(|call| Event::Reply(call, None)));
    }

    pub(super) fn has_output(&self) -> bool {
        self.calls.has_output() || self.messages.has_output()
    }

    pub(super) fn pull(&mut self, me: &Advert, frames: &mut Vec<Frame>) {
        for (channel, is_call, budget_bytes) in [
            (&mut self.calls, true, CALLS_BATCH_BYTES),
            (&mut self.messages, false, MESSAGES_BATCH_BYTES),
        ] {
            let epoch = channel.epoch();
            channel.pull(budget_bytes, |segment| {
                frames.push(Frame::Packet(Packet {
                    onward: self.route.iter().skip(1).map(|(link, _)| *link).collect(),
                    from: me.node,
                    from_run: me.run,
                    to_run: self.run,
                    is_call,
                    epoch,
                    segment,
                }));
            });
        }
    }

    pub(super) fn tick(&mut self, repeats_status: bool) {
        self.routeless_ticks += u32::from(self.route.is_empty());
        self.calls.tick(repeats_status);
        self.messages.tick(repeats_status);
    }
}

fn numbered(call: u64, body: Bytes) -> Vec<Bytes> {
    vec![Bytes::copy_from_slice(&call.to_be_bytes()), body]
}
