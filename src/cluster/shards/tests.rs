//! Placement, the steps of a move, and the order of changes when some are lost on the way.

use std::time::{Duration, Instant};

use fastrand::Rng;
use niobus_codec::Code;
use tempfile::TempDir;

use super::board::Board;
use super::line::{Kind, Line};
use super::placement::place;
use super::steps::{Member, Step, Survey};
use crate::cluster::mesh::Topology;
use crate::cluster::wire::{Group, ReplicaReport, Report};
use crate::refusal::Refusal;
use crate::store::node::{
    self, Ballot, Barriers, Change, Logged, Members, Placement, Plan, Stamp, Voters,
};
use crate::store::{Answer, Append, Settings};

const APPEND: Kind = Kind::Append { producer: [1; 16], round: 0 };

fn count(placements: &[Placement], test: impl Fn(&[String]) -> bool) -> usize {
    placements.iter().filter(|placement| test(&placement.nodes)).count()
}

fn spread(counts: impl Iterator<Item = usize> + Clone) -> usize {
    counts.clone().max().unwrap() - counts.min().unwrap()
}

#[test]
fn replicas_and_leaders_are_level_and_a_change_moves_little() {
    let mut random = Rng::with_seed(9);
    for shards in [1, 2, 7, 8, 12, 32] {
        let (mut nodes, mut before) = (vec!["first".to_owned()], Vec::new());
        for step in 0..40 {
            let grows = nodes.len() < 2 || nodes.len() < 9 && random.bool();
            let changed = match grows {
                true => format!("node-{step}"),
                false => nodes.remove(random.usize(..nodes.len())),
            };
            nodes.extend(grows.then(|| changed.clone()));
            let names: Vec<_> = nodes.iter().map(String::as_str).collect();
            let after = place(shards, &before, &names);

            assert_eq!(place(shards, &after, &names), after);
            assert_eq!(count(&after, |at| at.len() == nodes.len().min(3)), usize::from(shards));
            assert!(spread(nodes.iter().map(|node| count(&after, |at| at.contains(node)))) <= 1);
            let leaders = spread(nodes.iter().map(|node| count(&after, |at| at[0] == *node)));
            assert!(
                leaders <= 1 || leaders == 2 && usize::from(shards) < 2 * nodes.len(),
                "{after:?}"
            );
            let arrivals =
                before.iter().zip(&after).flat_map(|(old, new): (&Placement, &Placement)| {
                    new.nodes.iter().filter(|node| !old.nodes.contains(node))
                });
            let arrivals: Vec<_> = arrivals.collect();
            if grows {
                assert!(arrivals.iter().all(|node| **node == changed));
                assert!(arrivals.len() <= (3 * usize::from(shards)).div_ceil(nodes.len()));
            } else {
                // Levelling may take a further move or two.
                assert!(arrivals.len() <= count(&before, |at| at.contains(&changed)) + 2);
            }
            before = after;
        }
    }
}

/// Member N has the address `N`, and the first leads.
fn voters(count: u64) -> Survey {
    let member = |id: u64| Member {
        id,
        address: id.to_string(),
        votes: true,
        runs: true,
        has_caught_up: true,
        ..Member::default()
    };
    Survey { leader: 1, members: (1..=count).map(member).collect(), is_joint: false }
}

#[test]
fn a_replica_goes_only_when_its_successor_votes_and_a_majority_stays() {
    let wanted = ["1", "2", "4"].map(String::from);
    assert_eq!(voters(3).step_for_shard(&wanted), Step::Rest);
    let mut survey = voters(4);
    (survey.members[3].votes, survey.members[3].has_caught_up) = (false, false);
    assert_eq!(survey.step_for_shard(&wanted), Step::Wait);
    survey.members[3].has_caught_up = true;
    assert_eq!(survey.step_for_shard(&wanted), Step::Promote([4].into()));
    assert_eq!(survey.step_for_shard(&["1", "2", "3"].map(String::from)), Step::Dismiss(4));

    let mut survey = voters(4);
    assert_eq!(survey.step_for_shard(&wanted), Step::Dismiss(3));
    assert_eq!(survey.step_for_shard(&["4", "2", "3"].map(String::from)), Step::HandOver(4));
    (survey.members[1].runs, survey.members[3].runs) = (false, false);
    assert_eq!(survey.step_for_shard(&wanted), Step::Rest);
}

#[test]
fn a_successor_votes_only_when_all_that_had_its_address_are_gone() {
    let wanted = ["1", "2", "3"].map(String::from);
    let mut survey = voters(5);
    survey.members[2..].iter_mut().for_each(|member| member.address = "3".into());
    survey.members[2..4].iter_mut().for_each(|member| member.runs = false);
    (survey.members[2].votes, survey.members[4].votes) = (false, false);
    let Step::Replan(plan) = survey.step_for_root(&Plan::default(), 1) else { panic!() };
    for step in [Step::Dismiss(3), Step::Dismiss(4), Step::Promote([5].into())] {
        assert_eq!(survey.step_for_shard(&wanted), step);
        assert_eq!(survey.step_for_root(&plan, 1), step);
        survey.members.remove(2);
    }
}

#[test]
fn a_lost_node_keeps_its_replicas_only_where_nobody_can_take_them() {
    for (nodes, kept) in [(3, 8), (4, 0)] {
        let mut survey = voters(nodes);
        let Step::Replan(mut plan) = survey.step_for_root(&Plan::default(), 8) else { panic!() };
        (survey.members[2].runs, survey.members[2].is_lost) = (false, true);
        if let Step::Replan(next) = survey.step_for_root(&plan, 8) {
            plan = next;
        }
        assert_eq!(count(&plan.placements, |at| at.contains(&"3".into())), kept);
        let next = if kept == 0 { Step::Demote(3) } else { Step::Rest };
        assert_eq!(survey.step_for_root(&plan, 8), next);
    }
}

#[test]
fn changes_take_effect_once_and_in_order_whatever_is_lost_or_repeated() {
    let dir = TempDir::new().unwrap();
    let mut store = node::open(dir.path(), Settings::default()).unwrap();
    let (mut random, mut now, barriers) =
        (Rng::with_seed(8), Instant::now(), &mut Barriers::default());
    let mut line = Line::new(7, now);
    let (mut pushed, mut under_way, mut answered) = (0, Vec::new(), Vec::new());
    while answered.len() < 200 {
        for _ in 0..random.u64(..4).min(200 - pushed) {
            let records = bytes::Bytes::new();
            let append = Append {
                producer: [1; 16],
                first: pushed,
                count: 1,
                awaited_from: 0,
                round: 0,
                records,
            };
            line.push(pushed, APPEND, Change::append(&append, None), barriers, now);
            pushed += 1;
        }
        under_way.extend(line.next_batch().into_iter().filter(|_| random.u8(..8) > 0));
        if random.u8(..4) == 0 {
            random.shuffle(&mut under_way);
            line.resend(now);
        }
        let stamps =
            (store.last_index() + 1..).map(|index| Stamp { index, term: 1, leader: 1, time_ms: 1 });
        let arrived = stamps.zip(under_way.drain(..random.usize(..=under_way.len())));
        let entries: Vec<_> = arrived.map(|(stamp, change)| Logged { stamp, change }).collect();
        store.append(&entries).unwrap();
        store.apply(&entries).unwrap();
        // Some replies are lost too.
        for Logged { change, .. } in entries.iter().filter(|_| random.u8(..8) > 0) {
            if let Some(outcome) = store.view().outcome_of(change) {
                line.resolve(change.turn().unwrap().number, outcome, barriers, now);
            }
        }
        answered.extend(std::iter::from_fn(|| line.next_answer()));
        now += Duration::from_millis(1);
    }
    let mut before = None;
    for (number, (ticket, outcome)) in answered.into_iter().enumerate() {
        let Ok(Answer::Appended(placed)) = outcome else { panic!("{outcome:?}") };
        assert_eq!((ticket, placed[0].duplicate), (number as u64, false));
        assert!(placed[0].position > before);
        before = placed[0].position;
    }
}

fn answers(line: &mut Line<u8>) -> Vec<(u8, bool)> {
    std::iter::from_fn(|| line.next_answer())
        .map(|(ticket, outcome)| (ticket, outcome.is_ok()))
        .collect()
}

#[test]
fn without_a_majority_messages_are_refused_for_their_round_and_acks_are_kept() {
    let (start, barriers) = (Instant::now(), &mut Barriers::default());
    let mut line = Line::new(1, start);
    for (ticket, kind) in [(1, Kind::Settle), (2, APPEND), (3, Kind::Fence)] {
        line.push(ticket, kind, Change::default(), barriers, start);
    }
    assert!(line.pass_time(barriers, start + Duration::from_secs(4)).is_empty());
    let now = start + Duration::from_secs(5);
    let refused = line.pass_time(barriers, now);
    assert!(matches!(&refused[..], [(2, Err(why)), (3, Err(_))] if why.code.is_retryable()));

    line.push(4, APPEND, Change::default(), barriers, now);
    line.push(5, Kind::Append { producer: [1; 16], round: 1 }, Change::default(), barriers, now);
    assert_eq!(line.next_batch().len(), 2);
    for number in [1, 5] {
        line.resolve(number, Ok(Answer::Done), barriers, now);
    }
    assert_eq!(answers(&mut line), [(1, true), (4, false), (5, true)]);
}

#[test]
fn nothing_in_line_overtakes_a_leaders_refusal() {
    let (now, barriers) = (Instant::now(), &mut Barriers::default());
    let mut line = Line::new(1, now);
    for (ticket, kind) in [(1, APPEND), (2, APPEND), (3, Kind::Settle), (4, APPEND)] {
        line.push(ticket, kind, Change::default(), barriers, now);
    }
    assert_eq!(line.next_batch().len(), 4);
    line.resolve(2, Err(Refusal::new(Code::StoreFull, "")), barriers, now);
    line.resend(now);
    let again: Vec<_> =
        line.next_batch().iter().map(|change| change.turn().unwrap().number).collect();
    assert_eq!(again, [1, 3]);
    again.into_iter().for_each(|number| line.resolve(number, Ok(Answer::Done), barriers, now));
    assert_eq!(answers(&mut line), [(1, true), (2, false), (3, true), (4, false)]);
}

#[test]
fn only_the_furthest_of_a_leaderless_majority_stands_and_never_during_an_election() {
    let old = Ballot { term: 1, node: 3, won: true };
    // Replicas 1 and 2 report their ballots, and their last indexes if they miss the leader.
    let candidate = |reports: [(Ballot, Option<u64>); 2]| {
        let (mut board, mut topology) = (Board::default(), Topology::default());
        (1..=2).for_each(|node| topology.nodes.entry(node).or_default().reachable = true);
        board.set_topology(topology, Instant::now());
        for (id, (ballot, index)) in (1..).zip(reports) {
            let leaderless_at = index.map(|index| Stamp { index, ..Stamp::default() });
            let replicas = vec![ReplicaReport { id, ballot, leaderless_at, ..Default::default() }];
            board.note(id, Report { replicas, ..Report::default() });
        }
        let voters = vec![Voters { ids: vec![1, 2, 3] }];
        board.candidate(Group(0), &Members { voters, nodes: Vec::new() }).map(|one| one.id)
    };
    assert_eq!(candidate([(old, Some(9)), (old, Some(8))]), Some(1));
    assert_eq!(candidate([(old, Some(9)), (old, None)]), None);
    let new = Ballot { term: 2, node: 2, won: false };
    assert_eq!(candidate([(old, Some(9)), (new, Some(9))]), None);
    // Replica 1 would refuse its vote to 2, which is behind.
    assert_eq!(candidate([(old, Some(9)), (new, Some(8))]), Some(1));
    assert_eq!(candidate([(Ballot { won: true, ..new }, Some(9)), (new, Some(8))]), None);

    // Replica 2 was handing the lead to 3, which went before or after it had stood.
    let abdicated = Ballot { node: 2, ..old };
    assert_eq!(candidate([(abdicated, Some(9)), (abdicated, Some(9))]), Some(1));
    let abandoned = Ballot { node: 3, ..new };
    assert_eq!(candidate([(abandoned, Some(9)), (abandoned, Some(9))]), Some(2));
}
