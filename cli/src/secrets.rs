//! Secrets come from the environment, since every user of the machine can read a command line.

use std::env;
use std::process::Command;

use anyhow::{Result, anyhow};

pub(crate) const PASSWORD: &str = "NIOBUS_PASSWORD";
pub(crate) const CLUSTER_SECRET: &str = "NIOBUS_CLUSTER_SECRET";
/// It may be a URL, whose query may have a password.
pub(crate) const SERVER: &str = "NIOBUS_SERVER";

/// An empty variable counts as absent.
pub(crate) fn read(variable: &str) -> Result<Option<String>> {
    let text = env::var_os(variable).filter(|text| !text.is_empty());
    text.map(|text| text.into_string().map_err(|_| anyhow!("{variable} is not UTF-8"))).transpose()
}

/// Keeps them from a command, whose output goes to whoever sent the request.
pub(crate) fn withhold(command: &mut Command) {
    command.env_remove(PASSWORD).env_remove(CLUSTER_SECRET);
    if let Ok(server) = env::var(SERVER)
        && let Some((hosts, query)) = server.split_once('?')
    {
        let kept: Vec<_> = query.split('&').filter(|pair| !pair.starts_with("password=")).collect();
        command.env(SERVER, format!("{hosts}?{}", kept.join("&")));
    }
}
