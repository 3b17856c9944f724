//! The commands that make, change and settle durables.

use niobus_codec::Code;

use super::command::{Adoption, Creation, Naming, Settlement};
use super::{Durable, Effects, State};
use crate::refusal::Refusal;
use crate::routing::Selector;
use crate::store::port::{Answer, DurableId, DurableSpec, Event, Outcome};
use crate::store::positions::Positions;

const DURABLES_MAX: usize = 65_536;

impl State {
    /// In order of name.
    pub(in crate::store) fn durables(&self) -> impl Iterator<Item = (DurableId, &Durable)> {
        self.names.values().filter_map(|id| Some((*id, self.durables.get(id)?)))
    }

    pub(in crate::store) fn durable(&self, id: DurableId) -> Result<&Durable, Refusal> {
        self.durables.get(&id).ok_or_else(deleted)
    }

    pub(in crate::store) fn id_of(&self, name: &str) -> Result<DurableId, Refusal> {
        let missing = || Refusal::new(Code::NotFound, format!("no durable is named {name}"));
        self.names.get(name).copied().ok_or_else(missing)
    }

    /// No durable that has been made so far has a higher id.
    pub(in crate::store) fn last_durable_id(&self) -> DurableId {
        self.id_base + self.applied.index
    }

    /// The durables that may have grown after an entry, or `None` if nothing has been stored.
    #[cfg(feature = "cluster")]
    pub(in crate::store) fn grown_after(&self, index: u64) -> Option<Vec<DurableId>> {
        let grown = self.durables.iter().filter(|(_, durable)| durable.grown_at > index);
        (self.grown_at > index).then(|| grown.map(|(id, _)| *id).collect())
    }

    /// A durable whose past messages are still being searched.
    pub(in crate::store) fn adopter(&self) -> Option<(DurableId, &Durable)> {
        self.adopting.first().and_then(|id| Some((*id, self.durables.get(id)?)))
    }

    pub(super) fn create(&mut self, new: Creation, effects: &mut Effects) -> Result<(), Refusal> {
        let from = new.from.map_or(self.next_sequence, |from| from.min(self.next_sequence));
        let (given_id, spec) = (new.id, new.into_spec());
        match (self.names.get(&spec.name), given_id) {
            (Some(&known), Some(given)) if known < given => self.remove(&spec.name),
            (Some(&known), Some(given)) if known > given => return Err(deleted()),
            _ => {}
        }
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
        let id = given_id.unwrap_or(self.last_durable_id());
        effects.events.push(Event::DurableSet(id, spec.clone()));
        let adopting = from.max(1)..self.next_sequence;
        self.insert(id, Durable::new(spec, selector, adopting));
        Ok(())
    }

    pub(super) fn insert(&mut self, id: DurableId, durable: Durable) {
        self.names.insert(durable.spec.name.clone(), id);
        self.router.insert(&mut durable.selector.clone(), id);
        if !durable.adopting.is_empty() {
            self.adopting.push(id);
        }
        self.durables.insert(id, Durable { grown_at: self.applied.index, ..durable });
    }

    pub(super) fn delete(&mut self, naming: &Naming, effects: &mut Effects) -> Result<(), Refusal> {
        let id = self.id_of(&naming.name)?;
        if naming.id.is_none_or(|meant| meant == id) {
            self.remove(&naming.name);
            effects.grown.retain(|other| *other != id);
            effects.events.push(Event::DurableDeleted(id));
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, name: &str) {
        let Some(id) = self.names.remove(name) else { return };
        self.adopting.retain(|other| *other != id);
        if let Some(durable) = self.durables.remove(&id) {
            self.router.remove(&durable.selector, id);
        }
    }

    pub(super) fn settle(&mut self, settlement: Settlement) {
        if let Some(durable) = self.durables.get_mut(&settlement.durable) {
            durable.settle(settlement);
        }
    }

    pub(super) fn revive(&mut self, naming: &Naming) -> Outcome {
        let id = self.id_of(&naming.name)?;
        let durable = self.durables.get_mut(&id).ok_or_else(deleted)?;
        let mut taken = durable.exhume(naming.only);
        if taken.is_empty() && naming.only.is_some() {
            let text = format!("{} has no dead letter at that position", naming.name);
            return Err(Refusal::new(Code::NotFound, text));
        }
        if naming.discard {
            taken.clear();
        }
        durable.pending |= &taken;
        Ok(Answer::Revived(id, taken.iter().map(|sequence| self.position(sequence)).collect()))
    }

    pub(super) fn adopt(&mut self, adoption: &Adoption, effects: &mut Effects) {
        let mut matched = Positions::new();
        for run in &adoption.matched {
            matched.insert_range(run.first..run.range().end.min(self.next_sequence));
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
            (durable.grown_at, self.grown_at) = (self.applied.index, self.applied.index);
            effects.grown.push(adoption.durable);
        }
    }
}

fn deleted() -> Refusal {
    Refusal::new(Code::NotFound, "the durable is deleted")
}

fn update(old: &mut DurableSpec, new: &DurableSpec) -> Result<(), Refusal> {
    old.check_same(new)?;
    if new.ack_wait_ms != 0 {
        old.ack_wait_ms = new.ack_wait_ms;
    }
    if new.attempts_max != 0 {
        old.attempts_max = new.attempts_max;
    }
    Ok(())
}
