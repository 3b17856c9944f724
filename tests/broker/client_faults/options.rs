//! Options from a URL and from a profile.

use std::time::Duration;

use niobus_client::{Client, Error, Options};

use crate::support::broker;

fn profile(bytes: &[u8]) -> Result<Options, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Options::from_profile(&file, "work")
}

#[track_caller]
fn assert_names(result: Result<Options, Error>, words: &[&str]) {
    let Err(Error::Options(text)) = result else { panic!("{result:?}") };
    assert!(words.iter().all(|word| text.contains(word)), "{text}: lacks one of {words:?}");
}

#[test]
fn a_url_sets_every_option() {
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], 7000));
    let query = "name=caf%C3%A9&timeout=30s&buffer_max=1MiB&backoff_max=50ms&wait_for_broker=true";
    let in_code = Options::from(address)
        .name("café")
        .timeout(Duration::from_secs(30))
        .buffer_max(1 << 20)
        .backoff_max(Duration::from_millis(50))
        .wait_for_broker(true);
    assert_eq!(format!("niobus://{address}?{query}").parse(), Ok(in_code));
}

#[test]
fn a_client_connects_by_url() {
    let broker = broker();
    let client = Client::connect(format!("niobus://{}?name=billing", broker.local_addr()));
    assert_eq!(client.unwrap().name(), "billing");
}

#[test]
fn a_bad_url_names_the_key() {
    for pair in ["timout=1s", "timeout=soon", "buffer_max=0", "wait_for_broker=1", "servers=b"] {
        let key = pair.split_once('=').unwrap().0;
        assert_names(format!("niobus://a?{pair}").parse(), &[&format!("`{key}`")]);
    }
}

#[test]
fn a_profile_is_read_however_it_was_saved() {
    let text = "grace = '1s'\n\n[profile.other]\nname = 'x'\n\n[profile.work]\n\
                servers = ['a:1', 'b']\nname = 'café'\nbuffer_max = 4096\nwait_for_broker = true";
    let expected = Options::new().servers("a:1,b:7411").unwrap();
    let expected = expected.name("café").buffer_max(4096).wait_for_broker(true);
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    let saved: [Vec<u8>; 4] =
        [text.into(), windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
    for bytes in saved {
        assert_eq!(profile(&bytes), Ok(expected.clone()));
    }
}

#[test]
fn a_bad_profile_names_the_line_and_the_key() {
    for line in ["timout = '1s'", "timeout = 5", "timeout = 5s", "buffer_max = 0", "servers = []"] {
        let text = format!("\u{feff}[profile.work]\r\n\r\n{line}\r\nname = 'x'\r\n");
        let key = line.split_once(' ').unwrap().0;
        assert_names(profile(text.as_bytes()), &["line 3", &format!("`{key}`")]);
    }
    assert_names(profile(b"[profile.work]\nname = 'caf\xe9'"), &["line 2"]);
    assert_names(profile(b"[profile.home]"), &["[profile.work]", "home"]);
    let directory = tempfile::tempdir().unwrap();
    let absent = Options::from_profile(directory.path().join("absent.toml"), "work");
    assert_names(absent, &["absent.toml", "cannot be read"]);
}
