//! What a node knows about the members of its cluster.

use std::collections::BTreeMap;

use niobus_codec::LinkInfo;

/// Random and never 0. A wiped node has a new one at the same address.
pub(crate) type NodeId = u64;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Topology {
    /// The members, and this node.
    pub(crate) nodes: BTreeMap<NodeId, Node>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Node {
    pub(crate) address: String,
    /// Empty until the node has been heard of.
    pub(crate) client_address: String,
    /// The wall clock at its start.
    pub(crate) started_ms: u64,
    /// Whether there is a path to it now. Its epoch outlasts the path by a short grace.
    pub(crate) reachable: bool,
    /// Set while messages can be sent to it, which takes each to count the other as a member.
    /// A later epoch has a higher number.
    pub(crate) epoch: Option<u64>,
    /// Empty unless it is reachable.
    pub(crate) links: Vec<LinkInfo>,
}
