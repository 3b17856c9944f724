//! Files that earlier versions wrote, which every later version must open. Never write them anew.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::harness::{Server, niobus, text};

/// Every file below a directory.
pub(crate) fn files(path: &Path) -> Vec<PathBuf> {
    if path.is_file() {
        return vec![path.into()];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| files(&entry.unwrap().path())).collect()
}

/// Serves a copy of a fixture.
fn serve(name: &str, settings: &str) -> (Server, TempDir) {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    let data = tempfile::tempdir().unwrap();
    for file in files(&fixture) {
        let copy = data.path().join(file.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    // The fixture's messages grow older, and must not be removed for that.
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, format!("retention_age = \"36500d\"\n{settings}")).unwrap();
    let mut command =
        niobus(&["serve", "--listen", "127.0.0.1:0", "--config", text(config.path())]);
    command.args(["--data-dir", text(data.path())]);
    (Server::from(command), data)
}

/// It has a snapshot, then one more message that only the log holds, and no preallocated space.
#[test]
fn a_data_directory_of_format_1_opens() {
    let (server, _data) = serve("data-format-1", "");
    expect_orders(&server);
}

/// The directory above, after it became the only node of a cluster with two shards. That node had
/// another address.
#[test]
fn a_nodes_directory_of_format_1_opens() {
    let (server, _data) =
        serve("node-format-1", "cluster_listen = \"127.0.0.1:0\"\nbootstrap = true");
    let news = server.run(&["sub", "*.news", "--durable=press", "--count=2"], "").text();
    assert_eq!(news.lines().collect::<BTreeSet<_>>(), ["from a", "from d"].into());
    assert_eq!(server.run(&["sub", "d.state", "--count=1"], "").text(), "kept\n");
    for token in ["a", "d"] {
        let replay =
            server.run(&["sub", &format!("{token}.news"), "--from=start", "--count=1"], "");
        assert_eq!(replay.text(), format!("from {token}\n"));
    }
    server.run(&["admin", "delete", "press"], "").ok();
    expect_orders(&server);
}

fn expect_orders(server: &Server) {
    let durable = server.durable();
    assert_eq!([&durable["name"], &durable["pattern"]], ["billing", "orders.>"]);
    assert_eq!([&durable["backlog"], &durable["dead_letters"]], [2, 1]);
    let dead = &server.json(&["admin", "dead", "billing"])[0][0];
    assert_eq!([&dead["preview"], &dead["reason"]], ["dead", "`false`: exit status: 1"]);
    assert_eq!(server.run(&["sub", "price", "--count=1"], "").text(), "retained\n");

    server.run(&["pub", "orders.new", "new"], "").ok();
    let backlog = server.json(&["sub", "orders.>", "--durable=billing", "--count=3"]);
    let bodies: Vec<_> = backlog.iter().map(|message| &message["body"]).collect();
    assert_eq!(bodies, ["waiting 1", "waiting 2", "new"]);
    assert_eq!(backlog[0]["key"], "k");
    assert_eq!(backlog[0]["properties"]["total"], 9.5);
    let replay = server.run(&["sub", "orders.>", "--from=start", "--count=2"], "");
    assert_eq!(replay.text(), "acked\ndead\n");
}
