//! Runs the `niobus` binary as its users do: real processes, pipes, signals and sockets.

mod admin;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod clock;
mod cluster;
mod crashes;
mod deploy;
mod durables;
mod filters;
mod fixtures;
mod harness;
mod logs;
mod passwd;
mod publish;
mod request;
mod serve;
mod subscribe;
mod tls;
mod usage;
mod users;
