//! What the shards of a new cluster, and its root, must know of what was stored before.

use std::collections::BTreeMap;

use super::producers::{Producer, ProducerId};
use super::{Durable, Retained, State};
use crate::store::layout::{FIRST_SHARD, Layout};
use crate::store::port::DurableId;

#[derive(Default)]
pub(in crate::store) struct Heritage {
    /// By name, with nothing pending.
    durables: BTreeMap<String, (DurableId, Durable)>,
    /// So that a resend is known as one, whichever shard its topic now has.
    producers: Vec<(ProducerId, Producer)>,
    retained: Vec<(Vec<u8>, Retained)>,
}

impl State {
    pub(in crate::store) fn bequeath(&self, heritage: &mut Heritage) {
        for (id, Durable { spec, selector, .. }) in self.durables() {
            if heritage.durables.get(&spec.name).is_none_or(|(known, _)| *known < id) {
                let blank = Durable::new(spec.clone(), selector.clone(), 0..0);
                heritage.durables.insert(spec.name.clone(), (id, blank));
            }
        }
        // A shard that a crash left blank has the first one's number too.
        if self.shard == FIRST_SHARD && heritage.producers.is_empty() {
            let placeless = |(id, producer): (&ProducerId, &Producer)| {
                (*id, Producer { places: Default::default(), ..producer.clone() })
            };
            heritage.producers = self.producers.iter().map(placeless).collect();
        }
        let retained = self.retained.iter().map(|(topic, value)| (topic.clone(), value.clone()));
        heritage.retained.extend(retained);
    }

    /// Makes this the state of a shard, with what it has and what it lacks of the heritage.
    pub(in crate::store) fn inherit(&mut self, shard: u16, layout: &Layout, heritage: &Heritage) {
        (self.shard, self.layout) = (shard, layout.clone());
        self.inherit_durables(heritage, |pattern| layout.shards_of(pattern).contains(&shard));
        if self.producers.iter().next().is_none() {
            for (id, producer) in &heritage.producers {
                self.producers.restore(*id, producer.clone());
            }
        }
    }

    /// Makes a blank state that of the root.
    pub(in crate::store) fn inherit_as_root(&mut self, layout: &Layout, heritage: &Heritage) {
        self.layout = layout.clone();
        self.id_base = heritage.durables.values().map(|(id, _)| *id).max().unwrap_or(0);
        self.inherit_durables(heritage, |_| true);
        for (topic, value) in &heritage.retained {
            // No entry of the root has it, so it is never given up to a time to live. It is still
            // hidden once that has ended.
            self.retain(topic, Some(Retained { sequence: 0, ..value.clone() }));
        }
    }

    fn inherit_durables(&mut self, heritage: &Heritage, concerns: impl Fn(&str) -> bool) {
        for (id, Durable { spec, selector, .. }) in heritage.durables.values() {
            if concerns(&spec.pattern) && !self.durables.contains_key(id) {
                self.remove(&spec.name);
                self.insert(*id, Durable::new(spec.clone(), selector.clone(), 0..0));
            }
        }
    }
}
