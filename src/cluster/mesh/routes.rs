//! The link states of all nodes, and the shortest paths through them.

use std::collections::{BTreeMap, VecDeque};

use niobus_codec::{LinkInfo, LinkState};
use serde::{Deserialize, Serialize};

use super::topology::NodeId;

/// Enough for any five nodes that are connected at all.
pub(super) const HOPS_MAX: usize = 4;

/// Names one connection, the same at both ends and never again.
pub(super) type LinkId = u64;

/// The links to cross, each with the node that it leads to.
pub(super) type Route = Vec<(LinkId, NodeId)>;

pub(super) type Adverts = BTreeMap<NodeId, Advert>;

/// What a node tells all others about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Advert {
    pub(super) node: NodeId,
    /// Random at each start.
    pub(super) run: u64,
    /// The highest wins.
    pub(super) version: u64,
    pub(super) address: String,
    pub(super) client_address: String,
    pub(super) started_ms: u64,
    /// Oldest first, so that a second link to a node changes no route.
    pub(super) links: Vec<(LinkId, NodeId)>,
}

/// A link counts only while both ends list it, so the end that notices a cut speaks for both.
pub(super) fn shortest(adverts: &Adverts, from: NodeId) -> BTreeMap<NodeId, Route> {
    let mut routes = BTreeMap::new();
    let mut frontier = VecDeque::from([(from, Route::new())]);
    while let Some((node, route)) = frontier.pop_front() {
        let Some(advert) = adverts.get(&node).filter(|_| route.len() < HOPS_MAX) else { continue };
        for &(link, next) in &advert.links {
            let is_mutual = adverts.get(&next).is_some_and(|far| far.links.contains(&(link, node)));
            if is_mutual && next != from && !routes.contains_key(&next) {
                let longer = [&route[..], &[(link, next)]].concat();
                routes.insert(next, longer.clone());
                frontier.push_back((next, longer));
            }
        }
    }
    routes
}

/// How `from` reaches each of the other members.
pub(super) fn describe(
    adverts: &Adverts,
    from: NodeId,
    members: &BTreeMap<NodeId, String>,
) -> Vec<LinkInfo> {
    let routes = shortest(adverts, from);
    let describe = |(member, address): (&NodeId, &String)| {
        let mut info = LinkInfo::default();
        info.to.clone_from(address);
        (info.state, info.via) = match routes.get(member).map(Vec::as_slice) {
            None | Some([]) => (LinkState::Broken, None),
            Some([_]) => (LinkState::Direct, None),
            Some([(_, next), ..]) => {
                (LinkState::Relayed, adverts.get(next).map(|next| next.address.clone()))
            }
        };
        info
    };
    members.iter().filter(|(member, _)| **member != from).map(describe).collect()
}
