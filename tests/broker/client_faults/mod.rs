//! How clients fare when things go wrong.

mod deadlines;
mod options;
mod outages;
mod receiving;
mod requests;

use niobus::Broker;
use niobus_client::{Client, Delivery, Event, Events, Message};

use crate::support::proxy::Proxy;
use crate::support::{self, PATIENCE};

fn numbered(topic: &str, number: u64, bytes: usize) -> Message {
    let mut body = number.to_be_bytes().to_vec();
    body.resize(bytes, 0);
    Message::new(topic, body)
}

fn number_of(message: &Delivery) -> u64 {
    u64::from_be_bytes(message.body()[..8].try_into().unwrap())
}

fn proxied(broker: &Broker) -> (Proxy, Client) {
    let proxy = Proxy::to(broker.local_addr());
    let client = Client::connect(support::options(proxy.address())).unwrap();
    (proxy, client)
}

#[track_caller]
fn await_event(events: &mut Events, wanted: impl Fn(&Event) -> bool) {
    while !wanted(&events.recv_timeout(PATIENCE).unwrap()) {}
}
