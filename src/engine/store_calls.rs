//! Calls that the store answers: operators' listings and changes, and clients' flushes of acks.

use niobus_codec::admin::Answer as CallAnswer;
use niobus_codec::datagram::{Call, Row, Verb};
use niobus_codec::{Code, DurableInfo};

use super::groups::Team;
use super::storage::Purpose;
use super::{Caller, Engine};
use crate::refusal::Refusal;
use crate::store::{Answer, DurableFacts, Outcome, Request, Settle};

impl Engine {
    pub(super) fn call_store(&mut self, caller: Caller, call: &Call) {
        let (name, position) = (call.name.clone(), call.position);
        let request = match call.verb {
            Verb::Durables | Verb::AwaitAcks if self.storage.is_none() => {
                return self.respond(caller, Ok(CallAnswer::default()));
            }
            Verb::Cluster if self.federation.is_none() => {
                return self.respond(caller, Ok(CallAnswer::default()));
            }
            Verb::RemoveNode if self.federation.is_none() => {
                return self.respond(
                    caller,
                    Err(Refusal::new(Code::NotFound, "this broker is in no cluster")),
                );
            }
            Verb::Cluster => Request::ListNodes,
            Verb::RemoveNode => Request::RemoveNode { address: name },
            Verb::Durables => Request::ListDurables,
            Verb::DeleteDurable => Request::Delete { name },
            Verb::DeadLetters => {
                Request::ListDeadLetters { name, after: position.unwrap_or_default() }
            }
            Verb::ResendDead => Request::Revive { name, position, discard: false },
            Verb::DiscardDead => Request::Revive { name, position, discard: true },
            Verb::AwaitAcks => Request::Settle(Settle::default()),
            _ => {
                return self.respond(
                    caller,
                    Err(Refusal::new(Code::BadCall, "this broker does not know that call")),
                );
            }
        };
        match self.check_room_for_call() {
            Ok(()) => {
                self.settle_all();
                if let (Verb::AwaitAcks, Caller::Session(session, _)) = (call.verb, &caller) {
                    self.store_relayed_acks_of(*session);
                }
                self.ask_store(request, Purpose::Call(caller));
            }
            Err(why) => self.respond(caller, Err(why)),
        }
    }

    pub(super) fn call_answered(&mut self, caller: Caller, outcome: Outcome) {
        match &outcome {
            Ok(Answer::Revived(id, positions)) if self.is_durables_home() => {
                self.change_feed(*id, |feed| feed.revived(positions));
            }
            Ok(Answer::Revived(_, positions)) if positions.is_empty() => {}
            Ok(Answer::Revived(id, _) | Answer::RevivedSome(id)) => {
                self.restart_feed_everywhere(*id)
            }
            _ => {}
        }
        let rows = outcome.map(|answer| self.rows_of(answer));
        self.respond(caller, rows.map(|rows| CallAnswer { rows, ..CallAnswer::default() }));
    }

    fn rows_of(&self, answer: Answer) -> Vec<Row> {
        match answer {
            Answer::Durables(mut all) => {
                all.sort_unstable_by(|a, b| a.spec.name.cmp(&b.spec.name));
                let row =
                    |facts| Row { durable: Some(self.describe_durable(facts)), ..Row::default() };
                all.into_iter().map(row).collect()
            }
            Answer::Nodes(nodes) => {
                nodes.into_iter().map(|node| Row { node: Some(node), ..Row::default() }).collect()
            }
            Answer::DeadLetters(letters) => letters
                .into_iter()
                .map(|letter| Row { dead_letter: Some(letter), ..Row::default() })
                .collect(),
            _ => Vec::new(),
        }
    }

    fn describe_durable(&self, facts: DurableFacts) -> DurableInfo {
        let mut info = DurableInfo::default();
        (info.name, info.pattern, info.filter) =
            (facts.spec.name, facts.spec.pattern, facts.spec.filter);
        (info.backlog, info.age_ms, info.dead_letters) =
            (facts.backlog, facts.age_ms, facts.dead_letters);
        let team = self.durables_team(facts.id);
        if let Some(team @ Team { fed: Some(fed), .. }) = team.map(|key| &self.groups[key]) {
            info.members = self.member_names(team);
            fed.feed.describe(&mut info);
        }
        info
    }
}
