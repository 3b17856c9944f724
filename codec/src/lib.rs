//! The wire format of niobus, shared by the broker and the client. It does no I/O.
//!
//! `protocol.md` is the contract. Applications use `niobus-client` or `niobus`, which re-export
//! the few types here that they need. The hidden modules serve those two crates and may change in
//! any release:
//!
//! - `frame` cuts a byte stream into checked bodies;
//! - `datagram` gives each body its meaning, using the tagged `fields`;
//! - `record` is one message, in the form that it keeps from publisher to subscriber;
//! - `topic` checks and matches topics and patterns;
//! - `pool` reuses large buffers;
//! - `text` reads times, sizes and files the same way everywhere.
//!
//! It needs Rust 1.89 or later.

#[doc(hidden)]
pub mod admin;
mod code;
#[doc(hidden)]
pub mod datagram;
#[doc(hidden)]
pub mod deliver;
#[doc(hidden)]
pub mod fields;
#[doc(hidden)]
pub mod frame;
mod info;
#[doc(hidden)]
pub mod pool;
mod position;
#[doc(hidden)]
pub mod record;
mod schema;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod topic;
mod value;

#[doc(inline)]
pub use admin::{Admin, AdminError};
pub use code::Code;
pub use info::{
    ClientInfo, ClientState, DeadLetter, DurableInfo, GroupInfo, LinkInfo, LinkState, NodeInfo,
    NodeRole, PropertyInfo, ReplicaInfo, ReplicaState, TopicInfo, ValueType,
};
pub use position::Position;
pub use value::Value;
