//! Announcing a topic, and learning whether anyone listens.

use std::sync::Arc;
use std::time::Duration;

use niobus_codec::{PropertyInfo, ValueType, datagram};

use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::interest::Interest;
use crate::link::Haste;

/// A topic that a publisher announces, with the properties of its messages.
///
/// ```
/// # use niobus_client::{Advertise, ValueType};
/// let readings = Advertise::topic("weather.JFK").with_property("wind_gust", ValueType::Float);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Advertise {
    pub(crate) wire: datagram::Advertise,
}

impl Advertise {
    /// A topic whose messages have no properties.
    pub fn topic(topic: impl Into<String>) -> Advertise {
        Advertise {
            wire: datagram::Advertise { topic: topic.into(), ..datagram::Advertise::default() },
        }
    }

    /// Adds a property that its messages may have.
    pub fn with_property(mut self, name: impl Into<String>, value_type: ValueType) -> Advertise {
        let mut property = PropertyInfo::default();
        (property.name, property.value_type) = (name.into(), value_type);
        self.wire.properties.push(property);
        self
    }
}

/// An advertisement that stands. Dropping this withdraws it.
///
/// ```
/// # use niobus_client::*;
/// # use std::time::Duration;
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let broker = niobus::Broker::builder().listen("127.0.0.1:0").start()?;
/// # let client = Client::connect(broker.local_addr())?;
/// let readings = client.advertise(Advertise::topic("weather.JFK"))?;
/// # let _listener = client.subscribe("weather.>")?;
/// readings.wait_for_subscribers(Duration::from_secs(60))?;
/// client.publish(Message::new("weather.JFK", "gusty"))?;
/// # Ok(())
/// # }
/// ```
#[must_use = "dropping an advertisement withdraws it"]
pub struct Advertisement {
    pub(crate) link: Arc<Handle>,
    pub(crate) id: u32,
    pub(crate) interest: Arc<Interest>,
}

impl Advertisement {
    /// Whether any subscription, group or durable has a pattern that matches the topic. Each change
    /// is also an [`Event::Interest`](crate::Event::Interest). It is cheap enough to ask before
    /// every message.
    pub fn has_subscribers(&self) -> bool {
        self.interest.is_subscribed()
    }

    /// Waits until there are subscribers, or fails with [`Error::Timeout`].
    pub fn wait_for_subscribers(&self, timeout: Duration) -> Result<()> {
        self.link.wait_for(&self.interest, timeout);
        self.link.lock().session.check_open()?;
        if self.has_subscribers() { Ok(()) } else { Err(Error::timeout("a subscriber")) }
    }
}

impl Drop for Advertisement {
    fn drop(&mut self) {
        self.link.change(Haste::Now, |session| session.withdraw(self.id));
    }
}

impl std::fmt::Debug for Advertisement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Advertisement")
            .field("has_subscribers", &self.has_subscribers())
            .finish_non_exhaustive()
    }
}
