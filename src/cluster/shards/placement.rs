//! Where shards belong: rendezvous hashing, with loads kept within one of each other.
//!
//! Each step starts from the plan before it. So a node that joins takes only its share, and only
//! the replicas of a node that goes are moved.

use std::cmp::Reverse;

use sha2::{Digest, Sha256};

use crate::store::node::Placement;

pub(super) const REPLICAS: usize = 3;

/// `nodes` are distinct addresses.
pub(super) fn place(shards: u16, before: &[Placement], nodes: &[&str]) -> Vec<Placement> {
    let index_of = |address: &String| nodes.iter().position(|node| node == address);
    let kept = |shard: usize| {
        before.get(shard).into_iter().flat_map(|kept| &kept.nodes).filter_map(index_of)
    };
    let seats = (0..shards.into()).map(|shard| kept(shard).collect()).collect();
    let mut map = Map { nodes, seats };
    map.fill();
    map.level_replicas();
    map.level_leaders();
    let named = |seat: &Vec<usize>| seat.iter().map(|node| nodes[*node].to_owned()).collect();
    map.seats.iter().map(|seat| Placement { nodes: named(seat) }).collect()
}

struct Map<'a> {
    nodes: &'a [&'a str],
    /// For each shard, indexes of nodes. The first leads.
    seats: Vec<Vec<usize>>,
}

impl Map<'_> {
    fn fill(&mut self) {
        for shard in 0..self.seats.len() {
            while self.seats[shard].len() < REPLICAS
                && let Some(node) = (0..self.nodes.len())
                    .filter(|node| !self.seats[shard].contains(node))
                    .min_by_key(|node| (self.replicas_on(*node), Reverse(self.score(shard, *node))))
            {
                self.seats[shard].push(node);
            }
        }
    }

    /// Each move narrows a difference of two or more, so this ends.
    fn level_replicas(&mut self) {
        while let Some(from) = (0..self.nodes.len()).max_by_key(|node| self.replicas_on(*node))
            && let Some(to) = (0..self.nodes.len()).min_by_key(|node| self.replicas_on(*node))
            && self.replicas_on(from) > self.replicas_on(to) + 1
            && let Some(shard) = (0..self.seats.len())
                .filter(|shard| {
                    self.seats[*shard].contains(&from) && !self.seats[*shard].contains(&to)
                })
                .max_by_key(|shard| self.score(*shard, to))
        {
            self.seats[shard].iter_mut().filter(|node| **node == from).for_each(|node| *node = to);
        }
    }

    /// Likewise. A lead may have to be passed along a chain of nodes to reach one with few.
    fn level_leaders(&mut self) {
        while (0..self.nodes.len()).any(|from| {
            let mut tried = vec![false; self.nodes.len()];
            self.pass_lead(from, self.leaders_on(from), &mut tried)
        }) {}
    }

    /// Passes one of a node's leads on, in the end to one that has two fewer than `count`.
    fn pass_lead(&mut self, from: usize, count: usize, tried: &mut [bool]) -> bool {
        tried[from] = true;
        let led = (0..self.seats.len()).filter(|shard| self.seats[*shard].first() == Some(&from));
        let mut heirs: Vec<_> = led
            .flat_map(|shard| (1..self.seats[shard].len()).map(move |seat| (shard, seat)))
            .collect();
        heirs.sort_by_key(|(shard, seat)| self.leaders_on(self.seats[*shard][*seat]));
        for (shard, seat) in heirs {
            let heir = self.seats[shard][seat];
            if !tried[heir]
                && (self.leaders_on(heir) + 1 < count || self.pass_lead(heir, count, tried))
            {
                self.seats[shard].swap(0, seat);
                return true;
            }
        }
        false
    }

    fn replicas_on(&self, node: usize) -> usize {
        self.seats.iter().filter(|seat| seat.contains(&node)).count()
    }

    fn leaders_on(&self, node: usize) -> usize {
        self.seats.iter().filter(|seat| seat.first() == Some(&node)).count()
    }

    fn score(&self, shard: usize, node: usize) -> [u8; 32] {
        Sha256::digest(format!("{shard} {}", self.nodes[node])).into()
    }
}
