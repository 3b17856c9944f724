use serde_json::Value;

use crate::harness::Server;

#[test]
fn a_drained_member_exits_and_the_other_takes_over() {
    let server = Server::start();
    let old =
        server.listen(&["reply", "job", "--group", "g", "--name", "old", "--", "echo", "old"]);
    let new =
        server.listen(&["reply", "job", "--group", "g", "--name", "new", "--", "echo", "new"]);
    let table = server.run(&["admin", "clients"], "").text();
    assert!(table.starts_with("NAME") && table.contains("\nold "), "{table}");

    assert_eq!(server.run(&["admin", "drain", "old", "--wait"], "").text(), "old is drained\n");
    old.wait().ok();
    assert!(server.run(&["request", "job", ""], "").text().starts_with("new"));
    let groups: Value =
        serde_json::from_slice(&server.run(&["admin", "groups", "--json"], "").ok()).unwrap();
    assert_eq!(groups[0]["members"], serde_json::json!(["new"]));

    let last = server.run(&["admin", "drain", "new"], "");
    assert!(last.stderr.contains("last active member"), "{}", last.stderr);
    new.wait().ok();
}

#[test]
fn a_kicked_client_says_so_and_an_unknown_name_fails() {
    let server = Server::start();
    let sub = server.listen(&["sub", "a", "--name", "it"]);
    server.run(&["admin", "kick", "it"], "").ok();
    sub.wait().fails(1, &["kicked"]);
    server.run(&["admin", "resume", "it"], "").fails(1, &["no client named"]);
    for verb in ["drain", "resume", "kick"] {
        server.run(&["admin", verb, ""], "").fails(1, &["name is empty"]);
    }
}
