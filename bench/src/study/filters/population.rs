//! Filters and events whose matches can be computed without a broker.

use niobus_client::Message;

// The three kinds of filter take turns. On average an event matches 3 equalities, 4 ranges and
// 3 conjunctions, at any size.
const KINDS: u32 = 3;
const PARTIES: [&str; 3] = ["buyer", "seller", "carrier"];
const PRICE_STEP: u32 = 10;
/// Ranges are from one to this many steps wide.
const RANGE_STEPS_MAX: u32 = 7;
const FILTERS_PER_SITE: u32 = 5;
const LOAD_STEP: u32 = 20;

pub(super) enum Filter {
    Equality { party: usize, id: u32 },
    Range { low: u32, high: u32 },
    Conjunction { site: u32, load_min: u32 },
}

impl Filter {
    pub(super) fn at(index: u32) -> Filter {
        let (rank, parties) = (index / KINDS, PARTIES.len() as u32);
        match index % KINDS {
            0 => Filter::Equality { party: (rank % parties) as usize, id: rank / parties },
            1 => Filter::Range {
                low: rank * PRICE_STEP,
                high: (rank + 1 + rank % RANGE_STEPS_MAX) * PRICE_STEP - 1,
            },
            _ => Filter::Conjunction {
                site: rank / FILTERS_PER_SITE,
                load_min: rank % FILTERS_PER_SITE * LOAD_STEP,
            },
        }
    }

    pub(super) fn text(&self) -> String {
        match *self {
            Filter::Equality { party, id } => format!("{} = {id}", PARTIES[party]),
            Filter::Range { low, high } => format!("price BETWEEN {low} AND {high}"),
            Filter::Conjunction { site, load_min } => {
                format!("site = 's{site}' AND load >= {load_min}")
            }
        }
    }

    fn accepts(&self, event: &Event) -> bool {
        match *self {
            Filter::Equality { party, id } => event.parties[party] == id,
            Filter::Range { low, high } => (low..=high).contains(&event.price),
            Filter::Conjunction { site, load_min } => event.site == site && event.load >= load_min,
        }
    }
}

pub(super) struct Event {
    number: u32,
    parties: [u32; PARTIES.len()],
    price: u32,
    site: u32,
    load: u32,
}

impl Event {
    /// Drawn evenly from the values that `size` filters cover. The number is the seed.
    pub(super) fn new(number: u32, size: u32) -> Event {
        let (mut random, ranks) = (fastrand::Rng::with_seed(number.into()), size.div_ceil(KINDS));
        Event {
            number,
            parties: PARTIES.map(|_| random.u32(..ranks.div_ceil(PARTIES.len() as u32))),
            price: random.u32(..ranks * PRICE_STEP),
            site: random.u32(..ranks.div_ceil(FILTERS_PER_SITE)),
            load: random.u32(..FILTERS_PER_SITE * LOAD_STEP),
        }
    }

    pub(super) fn message(&self, topic: &str) -> Message {
        let message = Message::new(topic, self.number.to_le_bytes())
            .with_property("price", i64::from(self.price))
            .with_property("site", format!("s{}", self.site).as_str())
            .with_property("load", i64::from(self.load));
        let parties = PARTIES.into_iter().zip(self.parties);
        parties.fold(message, |message, (name, id)| message.with_property(name, i64::from(id)))
    }

    /// The indexes of the matching filters, ascending. Only those near its values can match.
    pub(super) fn matches(&self, size: u32) -> impl Iterator<Item = u32> + use<> {
        let (step, first) = (self.price / PRICE_STEP, self.site * FILTERS_PER_SITE);
        let equalities = (0..).zip(self.parties).map(|(at, id)| id * PARTIES.len() as u32 + at);
        let mut indexes: Vec<u32> = equalities
            .map(|rank| rank * KINDS)
            .chain((step.saturating_sub(RANGE_STEPS_MAX)..=step).map(|rank| rank * KINDS + 1))
            .chain((first..first + FILTERS_PER_SITE).map(|rank| rank * KINDS + 2))
            .filter(|&index| index < size && Filter::at(index).accepts(self))
            .collect();
        indexes.sort_unstable();
        indexes.into_iter()
    }
}
