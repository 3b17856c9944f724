//! What must never reach the broker's log, at its most talkative level.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};

use niobus_codec::datagram::{Datagram, Hello, Subscribe, VERSION};
use niobus_codec::fields::Password;

use crate::harness::{DEADLINE, Signal};
use crate::users::{Guarded, HASH, PASSWORD, user, user_with};

const FORGERIES: [&str; 4] =
    ["x\nFORGED", "x\rFORGED", "x\u{1b}[2K\u{9b}FORGED", "x\u{2028}\u{202e}FORGED"];

#[test]
fn no_password_or_hash_is_logged() {
    let ann = user("ann", "publish = ['a']");
    let broker = Guarded::start(&ann);
    broker.run("ann", PASSWORD, &["pub", "a", "x", "--name", "seen"]).ok();
    broker.run("ann", "mistyped horse", &["pub", "a", "x"]).fails(1, &[]);
    broker.reload(&ann, "reloaded");
    let hash = &*HASH;
    broker.reload(&user_with("plain", PASSWORD, ""), "line 2, key `password_hash`");
    broker.reload(&("\n".repeat(5) + &user_with("cut", &hash[1..], "")), "line 7");
    broker.reload(&format!("{}[user.b]\npassword_hash = \"{hash}\n", "\n".repeat(10)), "line 12");
    broker.reload(&format!("{}[user.b]\npassword = \"{PASSWORD}\"", "\n".repeat(20)), "line 22");
    broker.reload(&format!("{}[user]\nb = \"{hash}\"", "\n".repeat(30)), "line 32");
    broker.reload(&format!("{}user = \"{hash}\"", "\n".repeat(40)), "line 41");

    let log = broker.server.process.stop(Signal::TERM).stderr;
    assert!(log.contains("\"seen\" connected"), "{log}");
    for secret in hash.rsplit('$').take(2).chain(["horse"]) {
        assert!(!log.contains(secret), "{secret:?} is in: {log}");
    }
}

#[test]
fn no_text_from_a_client_forges_a_line() {
    let broker = Guarded::start(&user("ann", "subscribe = ['>']\nadmin = true"));
    for forgery in FORGERIES {
        broker.run(forgery, PASSWORD, &["pub", "a", "x"]).fails(1, &[]);
        broker.run("ann", PASSWORD, &["admin", "kick", forgery]).fails(1, &[]);
        // The client library would refuse to send most of these.
        let subscribe = |pattern: &str, filter: &str| {
            let (pattern, filter) = (pattern.into(), filter.into());
            Datagram::Subscribe(Subscribe { id: 1, pattern, filter, ..Default::default() })
        };
        send(&broker, hello(forgery, "ann"), None);
        send(&broker, hello("raw", forgery), None);
        send(&broker, hello("raw", "ann"), Some(subscribe(forgery, "")));
        send(&broker, hello("raw", "ann"), Some(subscribe("a", forgery)));
    }

    let log = broker.server.process.stop(Signal::TERM).stderr;
    assert!(log.contains("\"raw\" connected"), "{log}");
    for line in log.split_terminator('\n') {
        let is_plain = |c: char| !c.is_control() && !"\u{2028}\u{202e}".contains(c);
        assert!(line.starts_with("[2") && line.chars().all(is_plain), "{line:?} is in: {log}");
    }
}

fn hello(name: &str, user: &str) -> Datagram<'static> {
    Datagram::Hello(Hello {
        version: VERSION,
        name: name.into(),
        user: user.into(),
        password: Password(PASSWORD.into()),
        ..Default::default()
    })
}

/// Sends `next` once `hello` is answered, and waits for the broker to close.
fn send(broker: &Guarded, hello: Datagram, next: Option<Datagram>) {
    let mut socket = TcpStream::connect(&broker.server.address).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(&hello.encode()).unwrap();
    socket.read_exact(&mut [0]).unwrap();
    if let Some(datagram) = next {
        socket.write_all(&datagram.encode()).unwrap();
    }
    let closed =
        socket.shutdown(Shutdown::Write).and_then(|()| socket.read_to_end(&mut Vec::new()));
    if let Err(error) = closed {
        let by_broker = [ErrorKind::ConnectionReset, ErrorKind::NotConnected];
        assert!(by_broker.contains(&error.kind()), "{error}");
    }
}
