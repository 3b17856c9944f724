//! A publish/subscribe broker that runs inside your program, or alone as the `niobus` binary.
//!
//! ```
//! use niobus::Broker;
//! use niobus_client::{Client, Message};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let broker = Broker::builder().listen("127.0.0.1:0").start()?;
//!
//! let client = Client::connect(broker.local_addr())?;
//! let weather = client.subscribe("weather.>")?;
//! client.publish(Message::new("weather.JFK", "gusty"))?;
//! assert_eq!(weather.recv()?.body(), b"gusty");
//!
//! client.close()?;
//! broker.shutdown()?;
//! # Ok(())
//! # }
//! ```
//!
//! The broker installs no logger and no signal handler, and several can share a process.
//!
//! # Features
//!
//! None is on by default. Every method exists in every build, and a setting that needs an absent
//! feature fails [`Builder::start`]. The crate needs Rust 1.89 or later.
//!
//! | Feature | Adds | Async runtime |
//! |---|---|---|
//! | `tls` | Encrypted connections: [`Builder::tls_cert`] | No |
//! | `console` | Metrics, a JSON API and a live page: [`Builder::http`] | On its own threads |
//! | `cluster` | Replication: [`Builder::cluster_listen`] | On its own threads |
//!
//! # Layout
//!
//! Each module uses only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `broker` | Starts and stops the threads |
//! | `console` | Metrics, a JSON API and a live page over HTTP, with the feature `console` |
//! | `cluster` | Replication and links to other nodes, with the feature `cluster` |
//! | `local` | Connections from inside the process |
//! | `driver` | Feeds the engine with input and the time, and carries out what it returns |
//! | `engine` | The whole broker as a state machine with no sockets and no clock |
//! | `dispatch` | Groups: key routes, the choice of member, and each member's pace |
//! | `session` | One client's state: its reliable stream, credit and queues |
//! | `store` | Stored messages: a log, a state machine and their threads |
//! | `routing` | From a message to its subscriptions: patterns, filters and their index |
//! | `transport` | The acceptor, the worker pools and connections. Knows bytes, not topics |
//! | `budget`, `config` | The memory limit, and all other settings |
//! | `access` | Users, passwords and permissions |

mod access;
mod broker;
mod budget;
mod builder;
#[cfg(feature = "cluster")]
mod cluster;
mod config;
mod connection_id;
#[cfg(feature = "console")]
mod console;
mod dispatch;
mod driver;
mod engine;
mod error;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod key;
#[cfg(feature = "console")]
mod local;
mod refusal;
mod reload;
mod routing;
mod session;
mod stats;
mod store;
mod transport;

pub use access::Permissions;
pub use broker::Broker;
pub use builder::Builder;
pub use error::Error;
pub use niobus_codec::{
    Admin, AdminError, ClientInfo, ClientState, Code, DeadLetter, DurableInfo, GroupInfo, LinkInfo,
    LinkState, NodeInfo, NodeRole, Position, PropertyInfo, ReplicaInfo, ReplicaState, TopicInfo,
    ValueType,
};
pub use stats::Stats;
pub use store::{Verified, salvage, verify};

/// A salted Argon2id hash of `password`, for [`Builder::user`] or a configuration file.
pub fn hash_password(password: &str) -> Result<String, Error> {
    access::hash_password(password).map_err(|cause| std::io::Error::other(cause).into())
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/embedding.md")]
struct Embedding;

#[cfg(doctest)]
#[doc = include_str!("../docs/client.md")]
struct ClientManual;
