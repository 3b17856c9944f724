//! Files that earlier versions wrote, which every later version must open. Never write them anew.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::{Server, niobus, text};

/// Every file below a directory.
pub(crate) fn files(path: &Path) -> Vec<PathBuf> {
    if path.is_file() {
        return vec![path.into()];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| files(&entry.unwrap().path())).collect()
}

/// It has a snapshot, then one more message that only the log holds, and no preallocated space.
#[test]
fn a_data_directory_of_format_1_opens() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data-format-1");
    let data = tempfile::tempdir().unwrap();
    for file in files(&fixture) {
        let copy = data.path().join(file.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    // The fixture's messages grow older, and must not be removed for that.
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "listen = \"127.0.0.1:0\"\nretention_age = \"36500d\"\n").unwrap();
    let serve = ["serve", "--config", text(config.path()), "--data-dir", text(data.path())];
    let server = Server::from(niobus(&serve));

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
