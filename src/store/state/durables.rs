//! The commands that make, change and settle durables.

use niobus_codec::Code;

use super::command::{Adoption, Creation, Naming, Settlement};
use super::{Durable, Effects, State};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::store::port::{DurableId, DurableSpec, Event};
use crate::store::positions::Positions;

const DURABLES_MAX: usize = 65_536;

impl State {
    /// In order of name.
    pub(in crate::store) fn durables(&self) -> impl Iterator<Item = (DurableId, &Durable)> {
        self.names.values().filter_map(|id| Some((*id, self.durables.get(id)?)))
    }

    pub(in crate::store) fn durable(&self, id: DurableId) -> Result<&Durable, Refusal> {
        self.durables.get(&id).ok_or_else(|| Refusal::new(Code::NotFound, "the durable is deleted"))
    }

    pub(in crate::store) fn id_of(&self, name: &str) -> Result<DurableId, Refusal> {
        let missing = || Refusal::new(Code::NotFound, format!("no durable is named {name}"));
        self.names.get(name).copied().ok_or_else(missing)
    }

    /// A durable whose past messages are still being searched.
    pub(in crate::store) fn adopter(&self) -> Option<(DurableId, &Durable)> {
        self.adopting.first().and_then(|id| Some((*id, self.durables.get(id)?)))
    }

    pub(super) fn create(&mut self, new: Creation, effects: &mut Effects) -> Result<(), Refusal> {
        let from = new.from.map_or(self.next_sequence, |from| from.min(self.next_sequence));
        let spec = new.into_spec();
        if let Some(id) = self.names.get(&spec.name)
            && let Some(durable) = self.durables.get_mut(id)
        {
            update(&mut durable.spec, &spec)?;
            effects.events.push(Event::DurableSet(*id, durable.spec.clone()));
            return Ok(());
        }
        if self.durables.len() >= DURABLES_MAX {
            let text = format!("there are {DURABLES_MAX} durables: delete one first");
            return Err(Refusal::new(Code::TooManySubscriptions, text));
        }
        let selector = Selector::new(&spec.pattern, &spec.filter)?;
        effects.events.push(Event::DurableSet(self.applied.index, spec.clone()));
        let adopting = from.max(1)..self.next_sequence;
        self.insert(self.applied.index, Durable::new(spec, selector, adopting));
        Ok(())
    }

    pub(super) fn insert(&mut self, id: DurableId, durable: Durable) {
        self.names.insert(durable.spec.name.clone(), id);
        self.router.insert(&mut durable.selector.clone(), id);
        if !durable.adopting.is_empty() {
            self.adopting.push(id);
        }
        self.durables.insert(id, durable);
    }

    pub(super) fn delete(&mut self, name: &str, effects: &mut Effects) -> Result<(), Refusal> {
        let id = self.id_of(name)?;
        self.names.remove(name);
        self.adopting.retain(|other| *other != id);
        if let Some(durable) = self.durables.remove(&id) {
            self.router.remove(&durable.selector, id);
        }
        effects.grown.retain(|other| *other != id);
        effects.events.push(Event::DurableDeleted(id));
        Ok(())
    }

    pub(super) fn settle(&mut self, settlement: Settlement) {
        if let Some(durable) = self.durables.get_mut(&settlement.durable) {
            durable.settle(settlement);
        }
    }

    pub(super) fn revive(&mut self, naming: &Naming, effects: &mut Effects) -> Result<(), Refusal> {
        let id = self.id_of(&naming.name)?;
        let Some(durable) = self.durables.get_mut(&id) else { return Ok(()) };
        let taken = durable.exhume(naming.only);
        if taken.is_empty() && naming.only.is_some() {
            let text = format!("{} has no dead letter at that position", naming.name);
            return Err(Refusal::new(Code::NotFound, text));
        }
        if !naming.discard && !taken.is_empty() {
            durable.pending |= &taken;
            let positions = taken.iter().map(|sequence| self.position(sequence)).collect();
            effects.events.push(Event::Revived(id, positions));
        }
        Ok(())
    }

    pub(super) fn adopt(&mut self, adoption: &Adoption, effects: &mut Effects) {
        let mut matched = Positions::new();
        for run in &adoption.matched {
            matched.insert_range(run.range());
        }
        // Some may have gone between the search and this entry.
        if matched.min().is_some_and(|first| first < self.floor) {
            matched &= self.all_existing();
        } else {
            matched -= &self.void;
        }
        let durable = self.durables.get_mut(&adoption.durable);
        let Some(durable) = durable.filter(|durable| !durable.adopting.is_empty()) else { return };
        durable.pending |= matched;
        durable.adopting.start = adoption.next.clamp(durable.adopting.start, durable.adopting.end);
        if durable.adopting.is_empty() {
            self.adopting.retain(|id| *id != adoption.durable);
            effects.grown.push(adoption.durable);
        }
    }
}

fn update(old: &mut DurableSpec, new: &DurableSpec) -> Result<(), Refusal> {
    let difference = if old.owner != new.owner {
        "belongs to another user".to_owned()
    } else if old.pattern != new.pattern {
        format!("has the pattern `{}`", old.pattern)
    } else if old.filter != new.filter && old.filter.is_empty() {
        "has no filter".to_owned()
    } else if old.filter != new.filter {
        format!("has the filter `{}`", old.filter)
    } else {
        if new.ack_wait_ms != 0 {
            old.ack_wait_ms = new.ack_wait_ms;
        }
        if new.attempts_max != 0 {
            old.attempts_max = new.attempts_max;
        }
        return Ok(());
    };
    let text = format!("the durable {} {difference}: use another name, or delete it", old.name);
    Err(Refusal::new(Code::Mismatch, text))
}
