//! Starting a cluster, and changing its members.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use rustix::process::{Pid, kill_process_group};

use super::nodes::{Cluster, NODES, others, serve};
use crate::harness::{BINARY, Process, Server, Signal, niobus};

#[test]
fn a_single_broker_becomes_a_cluster_with_its_data() {
    let data = tempfile::tempdir().unwrap();
    let alone = Server::on(data.path());
    alone.create_durable("d", "a");
    alone.run(&["pub", "a", "before"], "").ok();
    assert_eq!(alone.run(&["admin", "cluster", "--json"], "").text(), "[]\n");
    alone.process.stop(Signal::TERM).ok();

    let mut cluster = Cluster::start_with(data, "");
    cluster.stop(0, Signal::KILL);
    cluster.server(1).run(&["pub", "a", "after"], "").ok();
    let both = cluster.server(2).run(&["sub", "a", "--durable=d", "--count=2"], "");
    assert_eq!(both.text(), "before\nafter\n");
}

#[test]
fn an_operator_sees_a_dead_node_and_removes_it() {
    let mut cluster = Cluster::start();
    let leader = cluster.leader();
    let [dead, asked] = others(leader);
    cluster.stop(dead, Signal::KILL);
    let (server, address) = (cluster.server(asked), cluster.address(dead));
    let nodes = || server.json(&["admin", "cluster"])[0].as_array().unwrap().clone();
    let row = |node| nodes().into_iter().find(|row| row["address"] == cluster.address(node));
    cluster.wait_for("the node to be missed", || row(dead).filter(|row| row["reachable"] == false));
    assert_eq!(row(leader).unwrap()["role"], "leader");

    server.run(&["admin", "cluster", "--remove", "nobody:1"], "").fails(1, &["nobody:1"]);
    let removed = server.run(&["admin", "cluster", "--remove", address], "");
    assert_eq!(removed.text(), format!("{address} is removed\n"));
    cluster.wait_for("two nodes", || (nodes().len() == NODES - 1).then_some(()));
    assert_eq!(row(dead), None);
    server.run(&["pub", "a", "stored", "--persistent"], "").ok();
}

#[test]
fn a_node_with_the_wrong_secret_is_told_so_and_stays_out() {
    let first = Server::from(serve("the secret of the cluster", None));
    let announced = first.process.wait_for_stdout("cluster on ");
    let address = announced.split_whitespace().last();
    let stranger = Process::spawn(serve("the secret of another", address));
    stranger.wait_for_stderr("secret");
    first.run(&["pub", "a", "stored", "--persistent"], "").ok();
    assert_eq!(first.json(&["admin", "cluster"])[0].as_array().unwrap().len(), 1);
    assert!(!(stranger.log() + &first.process.log()).contains("the secret of"));

    Process::spawn(serve("short", address)).wait().fails(1, &["cluster_secret", "too short"]);
}

#[test]
fn the_script_runs_three_nodes_until_it_is_stopped() {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/local-cluster"));
    let temporary = tempfile::tempdir().unwrap();
    command.env("NIOBUS_BINARY", BINARY).env("NIOBUS_PORT", "0").env("TMPDIR", temporary.path());
    command.process_group(0);
    let script = Process::spawn(command);
    let _nodes = KilledOnFailure(script.id());
    let printed = script.wait_for_stdout("Ctrl-C");
    let address = printed.rsplit("clients ").next().unwrap().split(',').next().unwrap();
    Process::spawn(niobus(&["pub", "a", "b", "--persistent", "--server", address])).wait().ok();

    script.stop(Signal::TERM).ok();
    assert_eq!(printed.matches("follower").count(), 2, "{printed}");
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

/// A process group, which must not outlive a failed test.
struct KilledOnFailure(Pid);

impl Drop for KilledOnFailure {
    fn drop(&mut self) {
        if thread::panicking()
            && let Err(error) = kill_process_group(self.0, Signal::KILL)
        {
            eprintln!("cannot kill the script's nodes: {error}");
        }
    }
}
