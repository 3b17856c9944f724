//! A blocking client for the niobus broker, on `std::net` with no async runtime.
//!
//! ```
//! use niobus_client::{Client, Message};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let data = tempfile::tempdir()?;
//! # let broker = niobus::Broker::builder().listen("127.0.0.1:0").data_dir(data.path()).start()?;
//! # let address = broker.local_addr();
//! let client = Client::connect(address)?; // Or text, such as "127.0.0.1:7411".
//! let weather = client.subscribe("weather.>")?;
//! client.publish(Message::new("weather.JFK", "gusty").with_property("wind_gust", 41.4))?;
//! assert_eq!(weather.recv()?.topic(), "weather.JFK");
//! client.close()?;
//! # Ok(())
//! # }
//! ```
//!
//! | To | Call |
//! |---|---|
//! | Publish and go on | [`Client::publish`] |
//! | Publish and collect the receipt later | [`Client::publish_tracked`] |
//! | Publish and wait for the receipt | [`Client::publish_confirmed`] |
//! | Ask and collect the reply later | [`Client::send_request`] |
//! | Ask and wait for the reply | [`Client::request`] |
//! | Publish through this machine's disk | `Outbox::publish`, with the feature `outbox` |
//! | Receive | [`Client::subscribe`], then [`Subscription::recv`], a `for` loop or [`Subscription::handle`] |
//!
//! # Features
//!
//! None is on by default, and none brings an async runtime. The crate needs Rust 1.89 or later.
//!
//! | Feature | Adds |
//! |---|---|
//! | `outbox` | `Outbox`, a queue on the publisher's own disk |
//! | `tls` | Encrypted connections: see [`Options::tls`] |
//!
//! # Layout
//!
//! The handles (`client`, `subscription`, `pending`) call into `link`, which has the lock, the
//! socket and the two threads. That drives `session`, the protocol's state with no I/O, which
//! fills each subscription's `inbox`.

mod advertisement;
mod client;
mod delivery;
mod error;
mod event;
mod handle;
mod handler;
mod inbox;
mod interest;
mod link;
mod message;
mod options;
#[cfg(feature = "outbox")]
mod outbox;
mod pending;
mod receipt;
mod session;
mod slot;
mod subscribe;
mod subscription;

pub use advertisement::{Advertise, Advertisement};
pub use client::Client;
pub use delivery::Delivery;
pub use error::{Error, Result};
pub use event::{Event, Events};
pub use handler::Handler;
pub use message::Message;
pub use niobus_codec::{
    Admin, AdminError, ClientInfo, ClientState, Code, DeadLetter, DurableInfo, GroupInfo, LinkInfo,
    LinkState, NodeInfo, NodeRole, Position, PropertyInfo, ReplicaInfo, ReplicaState, TopicInfo,
    Value, ValueType,
};
pub use options::Options;
#[cfg(feature = "outbox")]
pub use outbox::{Outbox, OutboxReply, SetAside};
pub use pending::{PendingReceipt, PendingReply};
pub use receipt::Receipt;
pub use subscribe::{Choice, Start, Subscribe, WhenFull};
pub use subscription::{Iter, Subscription};
