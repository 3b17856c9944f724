//! Groups: each message goes to one member, and a key sticks to its member.
//!
//! A group is generic over its messages, so that live groups and durables share it. It is told
//! what happens and when, and is asked what to send.

mod group;
mod member;
mod pace;
mod routes;
#[cfg(test)]
mod tests;

pub(crate) use group::{Destination, Group, Keyed};
pub(crate) use member::Standing;
pub(crate) use routes::Publisher;
