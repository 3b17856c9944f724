//! The logins that cookies stand for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::access::Principal;

pub(super) const LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);
/// At this many, the oldest login ends.
const TICKETS_MAX: usize = 1024;

/// Random, and known only to the browser that logged in.
pub(super) type Ticket = u128;

#[derive(Default)]
pub(super) struct Tickets(HashMap<Ticket, (Instant, Arc<Principal>)>);

impl Tickets {
    pub(super) fn add(&mut self, ticket: Ticket, principal: Arc<Principal>, now: Instant) {
        if self.0.len() >= TICKETS_MAX
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, (expiry, _))| *expiry)
        {
            self.remove(oldest);
        }
        self.0.insert(ticket, (now + LIFETIME, principal));
    }

    pub(super) fn holder(&self, ticket: Ticket, now: Instant) -> Option<Arc<Principal>> {
        self.0.get(&ticket).filter(|(expiry, _)| now < *expiry).map(|(_, holder)| holder.clone())
    }

    pub(super) fn remove(&mut self, ticket: Ticket) {
        self.0.remove(&ticket);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_ends_with_its_lifetime_or_as_the_oldest_of_too_many() {
        let (mut tickets, start) = (Tickets::default(), Instant::now());
        for index in 0..=TICKETS_MAX as u64 {
            tickets.add(index.into(), Principal::anonymous(), start + Duration::from_secs(index));
        }
        assert!(tickets.holder(0, start).is_none());
        assert!(tickets.holder(1, start + LIFETIME).is_some());
        assert!(tickets.holder(1, start + LIFETIME + Duration::from_secs(1)).is_none());
    }
}
