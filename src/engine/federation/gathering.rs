//! Operators' calls that concern every node: each answers for itself, and the answers are merged.

use std::collections::{BTreeMap, BTreeSet};

use niobus_codec::Code;
use niobus_codec::admin::Answer;
use niobus_codec::datagram::{Call, Datagram, LEVEL_DEFAULT, Row, Verb};

use super::NodeId;
use super::relay::{self, CONTROL_LANE, Header, Kind};
use crate::engine::{Caller, Engine};
use crate::refusal::Refusal;
use crate::session::SessionKey;

/// Further calls are told to try again.
const GATHERINGS_MAX: usize = 4096;

pub(super) struct Gathering {
    caller: Caller,
    /// The nodes that have yet to answer.
    awaited: Vec<NodeId>,
    outcomes: Vec<Result<Answer, Refusal>>,
}

impl Engine {
    /// Puts a call to every node that can be reached, or gives the caller back if this one will do.
    pub(in crate::engine) fn call_everywhere(
        &mut self,
        caller: Caller,
        call: &Call,
    ) -> Option<Caller> {
        use Verb::{
            Clients, Drain, Durables, Groups, Kick, ResendDead, Resume, Topics, WaitDrained,
        };
        let about_a_client = matches!(call.verb, Drain | WaitDrained | Resume | Kick);
        // Only the durables' home knows their members, and it must learn what is resent.
        let for_home = matches!(call.verb, Durables | ResendDead);
        let everywhere =
            about_a_client || for_home || matches!(call.verb, Clients | Groups | Topics);
        let Some(federation) =
            self.federation.as_mut().filter(|_| everywhere && !matches!(caller, Caller::Peer(..)))
        else {
            return Some(caller);
        };
        if federation.gatherings.len() >= GATHERINGS_MAX {
            self.respond(
                caller,
                Err(Refusal::new(Code::QueueFull, "too many calls are waiting for other nodes")),
            );
            return None;
        }
        // Another user may have this client's name on another node.
        if about_a_client && call.name.is_empty() && matches!(caller, Caller::Session(..)) {
            return Some(caller);
        }
        let is_there =
            |node: &NodeId| *node == federation.me || federation.view.peers.contains_key(node);
        let awaited: Vec<_> = match for_home {
            true => vec![federation.view.durable_home.filter(is_there).unwrap_or(federation.me)],
            false => federation.view.peers.keys().copied().chain([federation.me]).collect(),
        };
        let id = federation.next_id();
        federation
            .gatherings
            .insert(id, Gathering { caller, awaited: awaited.clone(), outcomes: Vec::new() });
        let body = relay::body_of(&Datagram::Call(call.clone()));
        awaited.into_iter().for_each(|node| {
            self.relay(node, CONTROL_LANE, &Header::of(Kind::Call, id), Some(body.clone()))
        });
        self.finish_gatherings();
        None
    }

    /// Answers a client that has drained itself. Only its members' homes know if it was the last.
    pub(in crate::engine) fn gather_drain_warnings(&mut self, caller: Caller, key: SessionKey) {
        let Some(federation) =
            self.federation.as_mut().filter(|known| known.gatherings.len() < GATHERINGS_MAX)
        else {
            return self.respond(caller, Ok(Answer::default()));
        };
        let session = &self.sessions[key];
        let bridges = session.queues.values().filter_map(|queue| federation.bridges.get(queue));
        let uplinks =
            bridges.filter(|bridge| bridge.is_member()).flat_map(|bridge| &bridge.uplinks);
        let homes: BTreeSet<_> = uplinks.map(|uplink| uplink.node).collect();
        let (id, name) = (federation.next_id(), session.identity.name.to_string());
        // The drain holds even if no home answers.
        let (awaited, outcomes) = (homes.iter().copied().collect(), vec![Ok(Answer::default())]);
        federation.gatherings.insert(id, Gathering { caller, awaited, outcomes });
        let question = Header { name, ..Header::of(Kind::AskWarning, id) };
        homes.into_iter().for_each(|home| self.relay(home, CONTROL_LANE, &question, None));
        self.finish_gatherings();
    }

    pub(super) fn give_drain_warning(&mut self, from: NodeId, question: &Header) {
        // Another user may have this client's name on another node.
        let is_askers = |key: &SessionKey| {
            self.sessions[*key].shadow.as_ref().is_some_and(|shadow| shadow.node == from)
        };
        let shadows = self.shadows_named(&question.name).into_iter().filter(is_askers);
        let text = shadows.map(|shadow| self.drain_warning(shadow)).max().unwrap_or_default();
        self.answer_peer(from, question.id, Ok(Answer { text, ..Answer::default() }));
    }

    pub(super) fn take_call(&mut self, from: NodeId, id: u64, datagram: Datagram<'_>) {
        if let Datagram::Call(call) = datagram {
            self.call(Caller::Peer(from, id), &call);
        }
    }

    pub(in crate::engine) fn answer_peer(
        &mut self,
        node: NodeId,
        id: u64,
        outcome: Result<Answer, Refusal>,
    ) {
        let answer = match outcome {
            Ok(Answer { rows, text }) => Header { rows, text, ..Header::of(Kind::Answer, id) },
            Err(Refusal { code, text }) => {
                Header { code: Some(code), text, ..Header::of(Kind::Answer, id) }
            }
        };
        self.relay(node, LEVEL_DEFAULT, &answer, None);
    }

    pub(super) fn take_answer(
        &mut self,
        from: NodeId,
        Header { id, code, text, rows, .. }: Header,
    ) {
        if let Some(gathering) =
            self.federation.as_mut().and_then(|federation| federation.gatherings.get_mut(&id))
        {
            gathering.awaited.retain(|node| *node != from);
            gathering.outcomes.push(match code {
                Some(code) => Err(Refusal { code, text }),
                None => Ok(Answer { rows, text }),
            });
            self.finish_gatherings();
        }
    }

    pub(super) fn stop_waiting_for(&mut self, lost: NodeId) {
        let all =
            self.federation.iter_mut().flat_map(|federation| federation.gatherings.values_mut());
        all.for_each(|gathering| gathering.awaited.retain(|node| *node != lost));
        self.finish_gatherings();
    }

    fn finish_gatherings(&mut self) {
        let Some(federation) = &mut self.federation else { return };
        for (_, gathering) in
            federation.gatherings.extract_if(|_, all| all.awaited.is_empty()).collect::<Vec<_>>()
        {
            self.respond(gathering.caller, merge(gathering.outcomes));
        }
    }
}

/// A name that any node knows is known. Any other failure is the call's.
fn merge(outcomes: Vec<Result<Answer, Refusal>>) -> Result<Answer, Refusal> {
    let mut merged = Err(Refusal::new(
        Code::StoreFailed,
        "the node that was to answer has been lost: try again",
    ));
    for outcome in outcomes {
        merged = match (merged, outcome) {
            (_, Err(why)) if why.code != Code::NotFound => return Err(why),
            (Err(_), outcome) => outcome,
            (Ok(all), Err(_)) => Ok(all),
            (Ok(all), Ok(more)) => {
                Ok(Answer { rows: [all.rows, more.rows].concat(), text: all.text.max(more.text) })
            }
        };
    }
    let Answer { rows, text } = merged?;
    let mut by_name = BTreeMap::<(String, String), Row>::new();
    for row in rows {
        let name = match &row {
            Row { client: Some(client), .. } => (client.name.clone(), String::new()),
            Row { group: Some(group), .. } => (group.name.clone(), group.pattern.clone()),
            Row { durable: Some(durable), .. } => (durable.name.clone(), String::new()),
            Row { topic: Some(topic), .. } => (topic.topic.clone(), String::new()),
            _ => continue,
        };
        match by_name.get_mut(&name) {
            Some(known) => add(known, row),
            None => drop(by_name.insert(name, row)),
        }
    }
    // A shadow's row has no address, and by itself shows nothing.
    let rows = by_name
        .into_values()
        .filter(|row| row.client.as_ref().is_none_or(|client| !client.address.is_empty()));
    Ok(Answer { rows: rows.collect(), text })
}

fn add(known: &mut Row, row: Row) {
    if let (Some(known), Some(mut other)) = (&mut known.client, row.client) {
        if known.address.is_empty() {
            std::mem::swap(known, &mut other);
        }
        known.open_keys += other.open_keys;
        known.queued_bytes += other.queued_bytes;
        known.holding_back.extend(other.holding_back);
        known.holding_back.sort_unstable();
        known.holding_back.dedup();
    }
    if let (Some(known), Some(other)) = (&mut known.topic, row.topic) {
        known.messages_per_second += other.messages_per_second;
        known.bytes_per_second += other.bytes_per_second;
        known.advertisers += other.advertisers;
        known.properties.extend(other.properties);
        known.properties.sort_by(|a, b| (&a.name, a.value_type).cmp(&(&b.name, b.value_type)));
        known.properties.dedup();
    }
}
