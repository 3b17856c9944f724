//! Lets one message of each key through at a time.
//!
//! A message that fails comes again, and no later one of its key may pass it meanwhile. So those
//! wait here: with their bytes while there are few, and as bare positions, to be read again, when
//! their key is stuck or very busy. Other keys are then not held up behind them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use niobus_codec::Position;
use roaring::RoaringTreemap;

use super::message::Message;
use crate::budget::Budget;
use crate::key::Key;

/// Reading pauses while this much waits in all.
const HELD_BYTES_MAX: usize = 8 * 1024 * 1024;
/// One key keeps no more than this with its bytes.
const KEY_BYTES_MAX: usize = HELD_BYTES_MAX / 16;
const MESSAGE_OVERHEAD_BYTES: usize = 160;
/// How many of a key's messages are read again at once, at most.
const RELOAD_MESSAGES_MAX: usize = 256;
/// A key whose message has been out for this long gives up its followers' bytes, if need be.
pub(super) const STUCK_TIME: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Gates {
    /// Each key that has a message out, or being read again.
    gates: HashMap<Key, Gate>,
    held_bytes: usize,
}

/// Followers are in order: `held`, then those that are `reloading`, then `skipped`.
struct Gate {
    /// When the message that is out was let through.
    out_since: Option<Instant>,
    held: VecDeque<Message>,
    held_bytes: usize,
    reloading: usize,
    skipped: RoaringTreemap,
    stuck: bool,
}

/// What follows a message that is done with.
pub(super) enum Next {
    Nothing,
    Message(Message),
    Reload(Vec<Position>),
}

impl Gates {
    pub(super) fn is_full(&self) -> bool {
        self.held_bytes >= HELD_BYTES_MAX
    }

    /// Takes a key's newest message, and returns it if it may go out now.
    pub(super) fn arrive(
        &mut self,
        key: Key,
        message: Message,
        budget: &Budget,
        now: Instant,
    ) -> Option<Message> {
        let Some(gate) = self.gates.get_mut(&key) else {
            let (held, skipped) = (VecDeque::new(), RoaringTreemap::new());
            let gate = Gate {
                out_since: Some(now),
                held,
                held_bytes: 0,
                reloading: 0,
                skipped,
                stuck: false,
            };
            self.gates.insert(key, gate);
            return Some(message);
        };
        if gate.stuck
            || gate.reloading > 0
            || !gate.skipped.is_empty()
            || gate.held_bytes >= KEY_BYTES_MAX
        {
            gate.skipped.insert(message.position.into());
        } else {
            self.held_bytes += gate.hold(message, budget);
        }
        None
    }

    /// Takes a follower that was read again, or `None` if it is no longer pending.
    pub(super) fn reloaded(
        &mut self,
        key: &Key,
        message: Option<Message>,
        budget: &Budget,
        now: Instant,
    ) -> Next {
        let Some(gate) = self.gates.get_mut(key) else { return Next::Nothing };
        gate.reloading = gate.reloading.saturating_sub(1);
        self.held_bytes += message.map_or(0, |message| gate.hold(message, budget));
        if gate.out_since.is_some() { Next::Nothing } else { self.release(key, now) }
    }

    /// The key's message is done with.
    pub(super) fn release(&mut self, key: &Key, now: Instant) -> Next {
        let Some(gate) = self.gates.get_mut(key) else { return Next::Nothing };
        (gate.out_since, gate.stuck) = (None, false);
        if let Some(message) = gate.held.pop_front() {
            gate.out_since = Some(now);
            gate.held_bytes -= cost(&message);
            self.held_bytes -= cost(&message);
            return Next::Message(message);
        }
        if gate.reloading > 0 {
            return Next::Nothing;
        }
        let positions: Vec<_> = gate.skipped.iter().take(RELOAD_MESSAGES_MAX).collect();
        let Some(&last) = positions.last() else {
            self.gates.remove(key);
            return Next::Nothing;
        };
        gate.skipped.remove_range(..=last);
        gate.reloading = positions.len();
        Next::Reload(positions.into_iter().map(Position::from).collect())
    }

    /// Frees the bytes that wait behind stuck keys.
    pub(super) fn evict_stuck(&mut self, now: Instant) {
        let is_stuck = |gate: &&mut Gate| {
            gate.reloading == 0 && gate.out_since.is_some_and(|at| at + STUCK_TIME <= now)
        };
        for gate in self.gates.values_mut().filter(is_stuck) {
            gate.stuck = true;
            gate.skipped.extend(
                std::mem::take(&mut gate.held).iter().map(|message| u64::from(message.position)),
            );
            self.held_bytes -= std::mem::take(&mut gate.held_bytes);
        }
    }
}

impl Gate {
    /// Copies the message, since a slice would keep its neighbours' memory. Returns its cost.
    fn hold(&mut self, message: Message, budget: &Budget) -> usize {
        let cost = cost(&message);
        self.held.push_back(Message { record: budget.share(&message.record), ..message });
        self.held_bytes += cost;
        cost
    }
}

fn cost(message: &Message) -> usize {
    message.record.len() + MESSAGE_OVERHEAD_BYTES
}
