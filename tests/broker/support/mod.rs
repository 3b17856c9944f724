//! What the tests share.

pub(crate) mod proxy;
pub(crate) mod raw;

use std::time::{Duration, Instant};

use niobus::{Broker, Builder};
use niobus_client::{Client, Delivery, Options, Subscription};

/// Long enough for anything on a busy machine. A test that passes does not wait for it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// A test that fails shows what its brokers logged. `RUST_LOG` chooses how much.
pub(crate) fn builder() -> Builder {
    let filter = env_logger::Env::default().default_filter_or("niobus=info");
    // Only the process's first logger is taken.
    env_logger::Builder::from_env(filter).is_test(true).format_timestamp_millis().try_init().ok();
    Broker::builder().listen("127.0.0.1:0")
}

pub(crate) fn broker() -> Broker {
    builder().start().unwrap()
}

pub(crate) fn options(address: std::net::SocketAddr) -> Options {
    Options::from(address).timeout(PATIENCE)
}

pub(crate) fn client(broker: &Broker) -> Client {
    Client::connect(options(broker.local_addr())).unwrap()
}

#[track_caller]
pub(crate) fn next(subscription: &Subscription) -> Delivery {
    subscription.recv_timeout(PATIENCE).unwrap()
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}
