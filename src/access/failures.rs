//! Slows down the guessing of passwords.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;

/// With more, those whose failures are forgiven soonest are forgotten.
const ENTRIES_MAX: usize = 16_384;
/// Longer names that start alike share their failures.
const USER_CHARS_MAX: usize = 128;
/// How many failures are free, and how long each then takes to be forgiven. One client with a
/// wrong password should not lock out the other users at its address, so those have more.
const FOR_ONE_USER: (u32, Duration) = (5, Duration::from_secs(2));
const FOR_ONE_ADDRESS: (u32, Duration) = (50, Duration::from_millis(200));

#[derive(Default)]
pub(super) struct Failures {
    /// When all failures will have been forgiven, by address and perhaps user.
    clear_at: HashMap<(IpAddr, Option<String>), Instant>,
}

impl Failures {
    pub(super) fn allow(&self, address: IpAddr, user: &str, now: Instant) -> bool {
        accounts(address, user).iter().all(|(key, (free, each))| {
            self.clear_at.get(key).is_none_or(|at| *at <= now + *each * (free - 1))
        })
    }

    pub(super) fn add(&mut self, address: IpAddr, user: &str, now: Instant) {
        let mut horizon = Duration::ZERO;
        while self.clear_at.len() >= ENTRIES_MAX {
            self.clear_at.retain(|_, at| *at > now + horizon);
            horizon += Duration::from_secs(1);
        }
        for (key, (_, each)) in accounts(address, user) {
            let at = self.clear_at.entry(key).or_insert(now);
            *at = now.max(*at) + each;
        }
    }
}

type Account = ((IpAddr, Option<String>), (u32, Duration));

fn accounts(address: IpAddr, user: &str) -> [Account; 2] {
    // One party usually has a whole /64.
    let address = match address.to_canonical() {
        IpAddr::V6(six) => IpAddr::V6((six.to_bits() >> 64 << 64).into()),
        four => four,
    };
    let user = user.chars().take(USER_CHARS_MAX).collect();
    [((address, Some(user)), FOR_ONE_USER), ((address, None), FOR_ONE_ADDRESS)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_slow_down_one_user_and_then_one_address() {
        let (mut failures, now) = (Failures::default(), Instant::now());
        let (here, there) = (IpAddr::from([127, 0, 0, 1]), IpAddr::from([127, 0, 0, 2]));
        for _ in 0..5 {
            assert!(failures.allow(here, "ann", now));
            failures.add(here, "ann", now);
        }
        assert!(!failures.allow(here, "ann", now) && failures.allow(here, "bo", now));
        assert!(failures.allow(here, "ann", now + Duration::from_secs(2)));
        (0..45).for_each(|user| failures.add(here, &user.to_string(), now));
        assert!(!failures.allow(here, "bo", now) && failures.allow(there, "ann", now));
    }
}
