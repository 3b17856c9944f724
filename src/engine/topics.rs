//! What is known of topics: who advertises them, and how busy they are.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Advertise, Datagram, Interest, Row};
use niobus_codec::{Code, PropertyInfo, TopicInfo, topic};

use super::permitting::not_allowed;
use super::timers::Timer;
use super::traffic::Traffic;
use super::{Caller, Engine};
use crate::refusal::Refusal;
use crate::routing::{Filter, matching_in};
use crate::session::SessionKey;

/// Of all sessions together. Further ones are refused.
const ADVERTISEMENTS_MAX: usize = 65_536;
const PROPERTIES_MAX: usize = 256;
/// Changes of interest gather for this long, so that a burst of subscriptions is looked at once.
const INTEREST_DELAY: Duration = Duration::from_millis(5);
/// A topic's level is the mean over at most this many of its subscriptions.
const LEVEL_SAMPLE_MAX: usize = 64;

pub(super) struct Topics {
    advertised: BTreeMap<Box<str>, Advertised>,
    by_session: HashMap<SessionKey, HashMap<u32, Box<str>>>,
    advertisements: usize,
    /// Patterns whose subscriptions have changed since advertisers were last told.
    changed: BTreeSet<Box<str>>,
    pub(super) traffic: Traffic,
}

#[derive(Default)]
struct Advertised {
    by: BTreeMap<(SessionKey, u32), Vec<PropertyInfo>>,
    /// What its advertisers were last told.
    subscribed: bool,
}

impl Topics {
    pub(super) fn new(now: Instant) -> Topics {
        Topics {
            advertised: BTreeMap::new(),
            by_session: HashMap::default(),
            advertisements: 0,
            changed: BTreeSet::new(),
            traffic: Traffic::new(now),
        }
    }

    fn matching<'a>(&'a self, pattern: &'a str) -> impl Iterator<Item = (&'a str, &'a Advertised)> {
        matching_in(&self.advertised, pattern)
    }

    /// What is wrong with a filter, going by the advertisements on its pattern. One a line.
    pub(super) fn warnings(&self, pattern: &str, filter: &Filter) -> String {
        let mut advertisements =
            self.matching(pattern).flat_map(|(_, topic)| topic.by.values()).peekable();
        if advertisements.peek().is_none() {
            return String::new();
        }
        let properties =
            advertisements.flatten().map(|property| (&*property.name, property.value_type));
        filter.warnings(&properties.collect()).join("\n")
    }

    pub(super) fn withdraw(&mut self, session: SessionKey, id: u32) {
        let Some(name) = self.by_session.get_mut(&session).and_then(|own| own.remove(&id)) else {
            return;
        };
        self.advertisements -= 1;
        if let Some(topic) = self.advertised.get_mut(&name) {
            topic.by.remove(&(session, id));
            if topic.by.is_empty() {
                self.advertised.remove(&name);
            }
        }
    }

    pub(super) fn withdraw_all(&mut self, session: SessionKey) {
        let ids: Vec<_> =
            self.by_session.get(&session).into_iter().flat_map(HashMap::keys).copied().collect();
        ids.into_iter().for_each(|id| self.withdraw(session, id));
        self.by_session.remove(&session);
    }
}

impl Engine {
    pub(super) fn advertise(&mut self, session: SessionKey, advertise: Advertise) {
        let id = advertise.id;
        let outcome = self.try_advertise(session, advertise);
        self.respond(Caller::Session(session, id), outcome.map(|()| Answer::default()));
    }

    fn try_advertise(&mut self, session: SessionKey, advertise: Advertise) -> Result<(), Refusal> {
        let Advertise { id, topic: name, properties } = advertise;
        topic::check_topic(name.as_bytes()).map_err(|error| Refusal::new(Code::BadTopic, error))?;
        let principal = &self.sessions[session].identity.principal;
        if !principal.permissions.may_publish(name.as_bytes()) {
            return Err(not_allowed(principal, format_args!("publish to {name}")));
        }
        if properties.len() > PROPERTIES_MAX
            || properties.iter().any(|property| topic::check_name(&property.name).is_err())
        {
            let text = format!(
                "an advertisement has up to {PROPERTIES_MAX} properties, each with a short name"
            );
            return Err(Refusal::new(Code::BadCall, text));
        }
        self.topics.withdraw(session, id);
        if self.topics.advertisements >= ADVERTISEMENTS_MAX {
            let text = format!("the limit of {ADVERTISEMENTS_MAX} advertisements is reached");
            return Err(Refusal::new(Code::TooManySubscriptions, text));
        }
        self.topics.advertisements += 1;
        self.topics.by_session.entry(session).or_default().insert(id, name.as_str().into());
        self.topics.advertised.entry(name.as_str().into()).or_default();
        self.tell_interest(&name);
        if let Some(topic) = self.topics.advertised.get_mut(&*name) {
            topic.by.insert((session, id), properties);
            let subscribed = topic.subscribed;
            self.send(session, &Datagram::Interest(Interest { id, subscribed }));
        }
        Ok(())
    }

    /// A subscription or a durable on this pattern has come or gone.
    pub(super) fn note_interest(&mut self, pattern: &str) {
        if self.topics.advertised.is_empty() || self.topics.changed.contains(pattern) {
            return;
        }
        if self.topics.changed.is_empty() {
            self.timers.set(self.now + INTEREST_DELAY, Timer::Interest);
        }
        self.topics.changed.insert(pattern.into());
    }

    pub(super) fn review_interest(&mut self) {
        let changed = std::mem::take(&mut self.topics.changed);
        // Many patterns are not worth matching one by one.
        let names: BTreeSet<Box<str>> = match changed.len() {
            ..=16 => changed
                .iter()
                .flat_map(|pattern| self.topics.matching(pattern))
                .map(|(name, _)| name.into())
                .collect(),
            _ => self.topics.advertised.keys().cloned().collect(),
        };
        names.iter().for_each(|name| self.tell_interest(name));
    }

    fn tell_interest(&mut self, name: &str) {
        let subscribed = self.subscriptions_to(name) > 0;
        let Some(topic) = self.topics.advertised.get_mut(name) else { return };
        if std::mem::replace(&mut topic.subscribed, subscribed) != subscribed {
            for (session, id) in topic.by.keys().copied().collect::<Vec<_>>() {
                self.send(session, &Datagram::Interest(Interest { id, subscribed }));
            }
        }
    }

    /// A group or a durable counts as one.
    fn subscriptions_to(&self, name: &str) -> usize {
        let stored =
            self.storage.as_ref().map_or(0, |storage| storage.readers.count(name.as_bytes()));
        self.router.count(name.as_bytes()) + stored
    }

    pub(super) fn list_topics(&self) -> Vec<Row> {
        let busy = self.topics.traffic.topics(self.now);
        let names: BTreeSet<&str> =
            self.topics.advertised.keys().map(|name| &**name).chain(busy).collect();
        let row = |name| Row { topic: Some(self.describe_topic(name)), ..Row::default() };
        names.into_iter().map(row).collect()
    }

    fn describe_topic(&self, name: &str) -> TopicInfo {
        let mut info = TopicInfo::default();
        info.topic = name.into();
        (info.messages_per_second, info.bytes_per_second) =
            self.topics.traffic.rates(name, self.now);
        info.subscriptions = self.subscriptions_to(name) as u64;
        let targets = self.router.sample(name.as_bytes(), LEVEL_SAMPLE_MAX);
        info.latency_level = self.mean_level(targets.iter().map(|target| target.queue));
        if let Some(topic) = self.topics.advertised.get(name) {
            info.advertisers = topic.by.len() as u64;
            let all: BTreeMap<_, _> =
                topic.by.values().flatten().map(|p| ((&p.name, p.value_type), p)).collect();
            info.properties = all.into_values().take(PROPERTIES_MAX).cloned().collect();
        }
        info
    }
}
