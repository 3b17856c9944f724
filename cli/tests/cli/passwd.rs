use std::fs::File;
use std::io::{Read, Write};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{LocalModes, tcgetattr};

use crate::harness::{Process, Signal, niobus};
use crate::users::{Guarded, PASSWORD, user_with};

#[test]
fn a_piped_line_becomes_a_hash_that_admits_its_password() {
    let hash = |input: &[u8]| Process::spawn(niobus(&["passwd"])).feed(input).wait();
    let printed = hash(format!("\u{feff}{PASSWORD}\r\nmore\n").as_bytes()).text();
    let broker = Guarded::start(&user_with("ann", printed.trim_end(), "publish = ['a']"));
    broker.run("ann", PASSWORD, &["pub", "a", "x"]).ok();

    hash(b"").fails(1, &["empty"]);
    hash(b"\xff\xfea\0").fails(1, &["UTF-8"]);
    hash(&[b'a'; 1025]).fails(1, &["1024 bytes"]);
}

#[test]
fn a_terminal_is_asked_twice_without_echo_and_gets_its_echo_back() {
    let mut keyboard = File::from(pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap());
    pty::grantpt(&keyboard).and_then(|()| pty::unlockpt(&keyboard)).unwrap();
    let name = pty::ptsname(&keyboard, Vec::new()).unwrap();
    let terminal = rustix::fs::open(&name, OFlags::RDWR | OFlags::NOCTTY, Mode::empty()).unwrap();
    let echoes = || tcgetattr(&terminal).unwrap().local_modes.contains(LocalModes::ECHO);
    let ask = || {
        let process = Process::spawn_reading(niobus(&["passwd"]), terminal.try_clone().unwrap());
        process.wait_for_stderr("Password: ");
        assert!(!echoes());
        process
    };

    let process = ask();
    keyboard.write_all(b"one\none\n").unwrap();
    assert!(process.wait().text().starts_with("$argon2id$"));
    let mut shown = [0; 4];
    keyboard.read_exact(&mut shown).unwrap();
    assert_eq!(&shown, b"\r\n\r\n");
    assert!(echoes());

    let process = ask();
    keyboard.write_all(b"one\ntwo\n").unwrap();
    process.wait().fails(1, &["differ"]);

    ask().stop(Signal::INT).fails(130, &[]);
    assert!(echoes());
}
