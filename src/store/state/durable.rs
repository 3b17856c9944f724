//! What one durable still waits for.

use std::collections::BTreeMap;
use std::ops::Range;

use super::command::Settlement;
use crate::routing::Selector;
use crate::store::port::DurableSpec;
use crate::store::positions::Positions;

/// Further dead letters are kept without their reasons.
const REASONS_MAX: usize = 16_384;

pub(in crate::store) struct Durable {
    pub(in crate::store) spec: DurableSpec,
    pub(in crate::store) selector: Selector,
    pub(in crate::store) pending: Positions,
    pub(in crate::store) dead: Positions,
    /// Failed attempts, of pending messages that have had any.
    pub(in crate::store) failures: BTreeMap<u64, u32>,
    /// The attempts and the last reason of dead letters.
    pub(in crate::store) reasons: BTreeMap<u64, (u32, String)>,
    /// Past messages that have not been searched yet.
    pub(in crate::store) adopting: Range<u64>,
    /// No entry after this one has added to the end of `pending`.
    pub(super) grown_at: u64,
}

impl Durable {
    pub(super) fn new(spec: DurableSpec, selector: Selector, adopting: Range<u64>) -> Durable {
        Durable {
            spec,
            selector,
            pending: Positions::new(),
            dead: Positions::new(),
            failures: BTreeMap::new(),
            reasons: BTreeMap::new(),
            adopting,
            grown_at: 0,
        }
    }

    pub(super) fn settle(&mut self, settlement: Settlement) {
        for run in &settlement.acked {
            let range = run.range();
            // Removing a range visits every part of the set.
            if run.count == 1 {
                self.pending.remove(run.first);
            } else if !range.is_empty() {
                self.pending.remove_range(range.clone());
            }
            while let Some((&sequence, _)) = self.failures.range(range.clone()).next() {
                self.failures.remove(&sequence);
            }
        }
        for sequence in settlement.failed {
            if self.pending.contains(sequence) {
                let failures = self.failures.entry(sequence).or_default();
                *failures = failures.saturating_add(1);
            }
        }
        for failure in settlement.dead {
            if self.pending.remove(failure.sequence) {
                self.dead.insert(failure.sequence);
                let before = self.failures.remove(&failure.sequence).unwrap_or(0);
                if self.reasons.len() < REASONS_MAX {
                    let attempts = before.saturating_add(1);
                    self.reasons.insert(failure.sequence, (attempts, failure.reason));
                }
            }
        }
    }

    /// Takes out one dead letter, or all.
    pub(super) fn exhume(&mut self, only: Option<u64>) -> Positions {
        let Some(sequence) = only else {
            self.reasons.clear();
            return std::mem::take(&mut self.dead);
        };
        self.reasons.remove(&sequence);
        self.dead.remove(sequence).then_some(sequence).into_iter().collect()
    }

    pub(super) fn forget(&mut self, gone: &Positions) {
        self.pending -= gone;
        self.dead -= gone;
        self.failures.retain(|sequence, _| !gone.contains(*sequence));
        self.reasons.retain(|sequence, _| !gone.contains(*sequence));
    }
}
