//! Counts the process's threads and descriptors, so it has the process to itself.

#![cfg(target_os = "linux")]

use std::time::{Duration, Instant};

use niobus::Broker;
use niobus_client::{Client, Message, Options};

const PATIENCE: Duration = Duration::from_secs(30);

#[test]
fn five_hundred_starts_leave_nothing_behind() {
    let baseline = threads_and_descriptors();
    let mut address = "127.0.0.1:0".parse().unwrap();
    let data = tempfile::tempdir().unwrap();
    for round in 0..500 {
        // Each broker takes the port that the one before has just left, and some its directory.
        let settings = Broker::builder().listen(address);
        let settings = if round % 50 < 3 { settings.data_dir(data.path()) } else { settings };
        let broker = settings.start().unwrap();
        address = broker.local_addr();
        let client = Client::connect(Options::from(address).timeout(PATIENCE)).unwrap();
        let echo = client.subscribe("echo").unwrap();
        let echo = echo.handle(|request| request.unwrap().reply("back").unwrap()).unwrap();
        assert_eq!(client.request(Message::new("echo", "")).unwrap().body(), b"back");
        if round % 2 == 0 {
            echo.stop().unwrap();
            client.close().unwrap();
            broker.shutdown().unwrap();
        } else {
            drop((echo, client, broker));
        }
    }
    // The kernel lists a thread for a moment after it has been joined.
    let deadline = Instant::now() + PATIENCE;
    while threads_and_descriptors() != baseline && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    assert_eq!(threads_and_descriptors(), baseline);
}

fn threads_and_descriptors() -> [usize; 2] {
    ["/proc/self/task", "/proc/self/fd"].map(|path| std::fs::read_dir(path).unwrap().count())
}
