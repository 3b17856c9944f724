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
fn a_call_overrides_or_completes_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("niobus.toml");
    let from = |source: &str| {
        std::fs::write(&path, format!("cluster_listen = '127.0.0.1:0'\n{source}")).unwrap();
        Builder::from_file(&path).unwrap().data_dir(directory.path())
    };
    from("bootstrap = true").join("127.0.0.1:1").check().unwrap();
    from("join = '127.0.0.1:1'").bootstrap(true).check().unwrap();
    let text = from("tls_client_ca = 'ca.pem'").bootstrap(true).check().unwrap_err().to_string();
    assert!(text.contains("set `tls_cert` and `tls_key` too"), "{text}");
}

#[test]
fn a_nodes_settings_are_checked_before_its_directory_is_touched() {
    let parent = tempfile::tempdir().unwrap();
    let (data, absent) = (parent.path().join("data"), parent.path().join("absent.pem"));
    let node = |listen| builder().data_dir(&data).cluster_listen(listen).bootstrap(true);
    let with_files = node("127.0.0.1:0").cluster_tls_cert(&absent).cluster_tls_key(&absent);
    for (settings, key) in [
        (node("0.0.0.0:0"), "`cluster_advertise`"),
        (node("0.0.0.0:0").cluster_advertise("127.0.0.1:1"), "`cluster_secret`"),
        (with_files.cluster_tls_ca(&absent), "`cluster_tls_cert`"),
    ] {
        let errors = [settings.check().unwrap_err(), settings.start().unwrap_err()];
        assert!(errors.iter().all(|error| error.to_string().contains(key)), "{errors:?}");
        assert!(!data.exists());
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
    assert!(
        matches!(&error, Error::Config { text, .. } if text.contains("`queue_max`")),
        "{error}"
    );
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
