//! Nodes as real processes, with a proxy on every link.

mod checker;
#[cfg(target_os = "linux")]
mod disks;
mod faults;
mod forming;
mod network;
mod nodes;
mod scaling;
mod scenarios;
mod workload;
