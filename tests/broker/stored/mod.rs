//! Stored messages, from publisher to subscriber and across restarts.

mod durables;
mod publishing;
mod replay;

use niobus::{Broker, Builder, DurableInfo};
use niobus_client::{Client, Delivery, Message, Subscribe, Subscription};
use tempfile::TempDir;

use crate::support::proxy::Proxy;
use crate::support::{PATIENCE, builder, next, options};

/// A broker with a data directory, behind a proxy that keeps its address across restarts.
pub(crate) struct Site {
    pub(crate) broker: Option<Broker>,
    pub(crate) proxy: Proxy,
    settings: Builder,
    _dir: TempDir,
}

impl Site {
    pub(crate) fn new() -> Site {
        Site::with(|settings| settings)
    }

    pub(crate) fn with(change: impl FnOnce(Builder) -> Builder) -> Site {
        let dir = TempDir::new().unwrap();
        let settings = change(builder().data_dir(dir.path()).stall_limit(PATIENCE));
        let broker = settings.clone().start().unwrap();
        Site { proxy: Proxy::to(broker.local_addr()), broker: Some(broker), settings, _dir: dir }
    }

    pub(crate) fn broker(&self) -> &Broker {
        self.broker.as_ref().unwrap()
    }

    pub(crate) fn client(&self) -> Client {
        Client::connect(options(self.proxy.address())).unwrap()
    }

    pub(crate) fn restart(&mut self) {
        self.broker.take().unwrap().shutdown().unwrap();
        // Another test's broker may get the old port.
        self.proxy.go_down();
        self.broker = Some(self.settings.clone().start().unwrap());
        self.proxy.retarget(self.broker().local_addr());
        self.proxy.heal();
    }

    /// Joins the durable `d` on `t.>`.
    fn member(&self) -> Subscription {
        self.client().subscribe(durable()).unwrap()
    }

    fn info(&self) -> DurableInfo {
        self.broker().admin().durables().unwrap().remove(0)
    }

    /// Publishes each word, under the key of its first letter if that is a capital.
    fn publish(&self, words: &str) {
        let client = self.client();
        for word in words.split(' ') {
            let message = Message::new("t.a", word);
            let keyed = word.starts_with(char::is_uppercase);
            client.publish(if keyed { message.with_key(&word[..1]) } else { message }).unwrap();
        }
        client.close().unwrap();
    }
}

fn durable() -> Subscribe {
    Subscribe::to("t.>").durable("d")
}

pub(crate) fn text(delivery: &Delivery) -> &str {
    std::str::from_utf8(delivery.body()).unwrap()
}

#[track_caller]
pub(crate) fn expect(subscription: &Subscription, body: &str) -> Delivery {
    let delivery = next(subscription);
    assert_eq!(text(&delivery), body);
    delivery
}
