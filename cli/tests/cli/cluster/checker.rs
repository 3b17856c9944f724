//! Judges what the nodes have stored against what the publishers were told.

use std::collections::{BTreeMap, HashMap};

use niobus_client::Position;

pub(super) const TOPICS: u64 = 16;

/// A publisher numbers its messages upward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id {
    pub(super) publisher: usize,
    pub(super) number: u64,
}

impl Id {
    /// Which of the first tokens it has. Order holds among those with the same.
    pub(super) fn topic(self) -> u64 {
        self.number / 4 % TOPICS
    }
}

/// The messages that got a receipt, with the position that it gave.
pub(super) type Confirmed = BTreeMap<Id, Option<Position>>;

/// All that one copy has stored, by topic and then in its order.
pub(super) type Replay = Vec<(Position, Id)>;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Violation {
    Lost {
        node: usize,
        id: Id,
    },
    StoredTwice {
        node: usize,
        id: Id,
    },
    /// It comes after a later message of its publisher's on its topic.
    Reordered {
        node: usize,
        id: Id,
    },
    /// It is not where its receipt said.
    Moved {
        node: usize,
        id: Id,
    },
    /// The replay differs from the first node's.
    Diverged {
        node: usize,
    },
}

/// A message without a receipt may be missing, but then from every node.
pub(super) fn check(confirmed: &Confirmed, replays: &[Replay]) -> Vec<Violation> {
    let mut violations = Vec::new();
    for (node, replay) in replays.iter().enumerate() {
        let (mut stored, mut highest) = (HashMap::new(), HashMap::new());
        for &(position, id) in replay {
            let highest = highest.entry((id.publisher, id.topic())).or_insert(id.number);
            if stored.contains_key(&id) {
                violations.push(Violation::StoredTwice { node, id });
            } else if id.number < *highest {
                violations.push(Violation::Reordered { node, id });
            }
            stored.entry(id).or_insert(position);
            *highest = id.number.max(*highest);
        }
        for (&id, promised) in confirmed {
            match (stored.get(&id), promised) {
                (None, _) => violations.push(Violation::Lost { node, id }),
                (Some(found), Some(promised)) if found != promised => {
                    violations.push(Violation::Moved { node, id });
                }
                _ => {}
            }
        }
        if *replay != replays[0] {
            violations.push(Violation::Diverged { node });
        }
    }
    violations
}

#[test]
fn it_catches_a_planted_loss_duplicate_and_reordering() {
    use Violation::{Diverged, Lost, Moved, Reordered, StoredTwice};
    let id = |place: u64| Id { publisher: place as usize % 2, number: place / 2 };
    let sound: Replay = (0..8).map(|place| (place.into(), id(place))).collect();
    // The last has no receipt.
    let confirmed = sound[..7].iter().map(|&(position, id)| (id, Some(position))).collect();
    let planted = |plant: fn(&mut Replay)| {
        let mut replays = vec![sound.clone(); 3];
        plant(&mut replays[2]);
        check(&confirmed, &replays)
    };
    let node = 2;

    assert_eq!(planted(|_| {}), []);
    assert_eq!(
        planted(|replay| _ = replay.remove(3)),
        [Lost { node, id: id(3) }, Diverged { node }]
    );
    assert_eq!(
        planted(|replay| replay.push((8.into(), replay[1].1))),
        [StoredTwice { node, id: id(1) }, Diverged { node }]
    );
    assert_eq!(
        planted(|replay| replay.swap(2, 4)),
        [Reordered { node, id: id(2) }, Diverged { node }]
    );
    assert_eq!(
        planted(|replay| replay[6].0 = 9.into()),
        [Moved { node, id: id(6) }, Diverged { node }]
    );
    assert_eq!(planted(|replay| replay.truncate(7)), [Diverged { node }]);

    let everywhere = |count: usize| check(&confirmed, &vec![sound[..count].to_vec(); 3]);
    assert_eq!(everywhere(7), []);
    assert_eq!(everywhere(6), [0, 1, 2].map(|node| Lost { node, id: id(6) }));
}
