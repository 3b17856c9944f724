//! A broker whose wall clock jumps.

use std::fs;
use std::process::Command;
use std::time::Duration;

use niobus_client::{Client, Event, Message, Subscribe};

use crate::harness::{DEADLINE, Server, niobus};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_day_forwards_and_back_ends_no_session_and_redelivers_nothing() {
    let built = tempfile::tempdir().unwrap();
    let shim = built.path().join("clock.so");
    let mut compile = Command::new("cc");
    compile.args(["-shared", "-fPIC", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/clock.c")]);
    assert!(compile.arg("-o").arg(&shim).status().unwrap().success());
    let mut command = niobus(&["serve", "--listen", "127.0.0.1:0"]);
    command.env("LD_PRELOAD", shim);
    let server = Server::from(command);
    let client = Client::connect(&server.address[..]).unwrap().with_timeout(DEADLINE);
    let jobs = client.subscribe(Subscribe::to("t").durable("d").ack_wait(HOUR)).unwrap();
    let pass_unacked = |body: &str| {
        client.publish_confirmed(Message::new("t", body)).unwrap();
        let job = jobs.recv_timeout(DEADLINE).unwrap();
        assert_eq!((job.body(), job.attempt()), (body.as_bytes(), 1));
    };

    pass_unacked("before");
    let ahead = server.process.directory.path().join("ahead");
    fs::write(&ahead, "").unwrap();
    pass_unacked("ahead");
    let age_ms = client.admin().durables().unwrap()[0].age_ms;
    assert!(Duration::from_millis(age_ms) > 23 * HOUR, "the clock has not jumped");
    fs::remove_file(ahead).unwrap();
    pass_unacked("back");

    assert_eq!(client.admin().durables().unwrap()[0].unacked, 3);
    client.close().unwrap();
    let events: Vec<_> = client.events().collect();
    assert!(matches!(events[..], [Event::Connected { .. }, Event::Closed(_)]), "{events:?}");
}
