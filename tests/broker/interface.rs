//! What the libraries promise beyond their signatures.

use std::fmt::Debug;

use niobus::Error;
use niobus_client as client;

use crate::support::builder;

/// A private field could take these away unnoticed.
const _: () = {
    const fn shared<T: Send + Sync + Debug + 'static>() {}
    shared::<(niobus::Broker, niobus::Builder, niobus::Error, niobus::Permissions)>();
    shared::<(niobus::Stats, niobus::Verified, niobus::Admin, niobus::AdminError)>();
    shared::<(client::Client, client::Options, client::Error, client::Event, client::Events)>();
    shared::<(client::Message, client::Receipt, client::PendingReceipt, client::PendingReply)>();
    shared::<(client::Subscribe, client::Subscription, client::Delivery, client::Handler)>();
    shared::<(client::Advertise, client::Advertisement, client::Iter<'static>)>();
    shared::<(client::Outbox, client::OutboxReply, client::SetAside)>();
};

#[test]
fn the_settings_choose_one_store_and_only_a_node_has_a_cluster_address() {
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let alone = builder().data_dir(dirs[0].path());
    let node = builder().data_dir(dirs[1].path()).cluster_listen("127.0.0.1:0").bootstrap(true);
    for (settings, stores, is_node) in
        [(builder(), false, false), (alone, true, false), (node.shards(1), true, true)]
    {
        let broker = settings.start().unwrap();
        let client = client::Client::connect(broker.local_addr()).unwrap();
        let receipt = client.publish_confirmed(client::Message::new("t", "").persistent());
        let refusal = receipt.err().map(|error| error.code());
        assert_eq!(refusal, (!stores).then_some(Some(client::Code::NoStorage)));
        assert_eq!(broker.cluster_addr().is_some(), is_node);
    }
}

#[test]
fn a_broker_that_cannot_listen_makes_no_data_directory() {
    let (holder, parent) = (builder().start().unwrap(), tempfile::tempdir().unwrap());
    let data = parent.path().join("data");
    let error = builder().listen(holder.local_addr()).data_dir(&data).start().unwrap_err();
    assert!(matches!(error, Error::Listen { .. }), "{error}");
    assert!(!data.exists());
}

#[test]
fn every_key_has_a_method_of_its_name_and_a_row_in_the_manual() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("niobus.toml");
    std::fs::write(&path, "unknown = 1").unwrap();
    let refusal = niobus::Builder::from_file(&path).unwrap_err().to_string();
    let keys = refusal.split_once("expected one of").unwrap().1.split('`').skip(1).step_by(2);
    let keys: Vec<_> = keys.filter(|key| !["user", "profile"].contains(key)).collect();
    assert!(keys.contains(&"listen"), "{refusal}");

    let rows = include_str!("../../docs/configuration.md").lines();
    let listed: String = rows.filter_map(|row| row.split('|').nth(1)).collect();
    let methods = include_str!("../../src/builder.rs");
    for key in keys {
        assert!(listed.contains(&format!("`{key}`")), "{key} is not in the manual");
        assert!(methods.contains(&format!(" {key}(")), "{key} has no method");
    }
}
