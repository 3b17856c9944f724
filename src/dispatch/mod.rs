//! Groups: each message goes to one member, and a key sticks to its member.
//!
//! A group is generic over its messages, so that live groups and durables share it. It is told
//! what happens and when, and is asked what to send.

mod choice;
mod feed;
#[cfg(test)]
mod feed_tests;
mod gates;
mod group;
mod member;
mod message;
mod pace;
mod rota;
mod routes;
mod scans;
#[cfg(test)]
mod tests;

pub(crate) use choice::Choice;
pub(crate) use feed::{Feed, Terms};
pub(crate) use group::{Destination, Group};
pub(crate) use member::Standing;
pub(crate) use message::{Message, keyed, messages_of};
pub(crate) use rota::Rota;
pub(crate) use routes::Publisher;
