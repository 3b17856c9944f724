//! A wrong setting refuses the start, and says where it is.

use niobus::{Builder, Error};

use crate::support::builder;

#[test]
fn a_wrong_line_is_named_with_its_key() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("niobus.toml");
    for (key, value) in [
        ("memroy_max", "'64MiB'"),
        ("memory_max", "0"),
        ("memory_max", "'1KiB'"),
        ("message_max", "'0MiB'"),
        ("queue_max", "'lots'"),
        ("read_workers", "0"),
        ("write_workers", "-1"),
        ("connections_max", "0"),
        ("subscriptions_max", "0"),
        ("heartbeat", "'0s'"),
        ("heartbeat_misses", "1"),
        ("grace", "10"),
        ("force_drop", "'yes'"),
    ] {
        let source = format!("# {key}\r\nlisten = '127.0.0.1:0'\r\n\r\n{key} = {value}\r\n");
        std::fs::write(&path, source).unwrap();
        let text = Builder::from_file(&path).unwrap_err().to_string();
        for part in ["niobus.toml", "line 4", &format!("`{key}`")] {
            assert!(text.contains(part), "{part} is not in: {text}");
        }
    }
}

#[test]
fn a_missing_file_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let error = Builder::from_file(directory.path().join("absent.toml")).unwrap_err();
    assert!(error.to_string().contains("absent.toml"), "{error}");
}

#[test]
fn a_zero_limit_set_in_code_refuses_the_start() {
    let error = builder().queue_max(0).start().unwrap_err();
    assert!(matches!(&error, Error::Config(text) if text.contains("`queue_max`")), "{error}");
}

#[test]
fn a_misspelt_user_refuses_the_start_rather_than_leave_the_broker_open() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("niobus.toml");
    for (source, key, line) in [
        ("[users.ann]\nadmin = true\n", "users", "line 1"),
        ("[user.ann]\npasword_hash = 'x'\n", "pasword_hash", "line 2"),
        ("[user.ann]\nadmin = true\n", "password_hash", "line 1"),
    ] {
        std::fs::write(&path, source).unwrap();
        let text = Builder::from_file(&path).unwrap_err().to_string();
        assert!(text.contains(key) && text.contains(line), "{text}");
    }
}

#[cfg(feature = "tls")]
#[test]
fn a_missing_certificate_refuses_the_start_rather_than_serve_in_the_clear() {
    let directory = tempfile::tempdir().unwrap();
    let absent = directory.path().join("absent.pem");
    let text = builder().tls_cert(&absent).tls_key(&absent).start().unwrap_err().to_string();
    assert!(text.contains("`tls_"), "{text}");
}
