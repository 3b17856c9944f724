//! The names of the stores within a node's data directory.

use std::path::Path;
use std::{fs, io};

pub(super) const ROOT_NAME: &str = "root";
const SHARD_PREFIX: &str = "shard-";

pub(super) fn shard_name(shard: u16) -> String {
    format!("{SHARD_PREFIX}{shard}")
}

/// In order.
pub(super) fn shards_in(dir: &Path) -> io::Result<Vec<u16>> {
    let mut shards = Vec::new();
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let number = name.strip_prefix(SHARD_PREFIX).and_then(|number| number.parse().ok());
        shards.extend(number.filter(|shard| shard_name(*shard) == name));
    }
    shards.sort_unstable();
    Ok(shards)
}

pub(super) fn is_a_nodes(dir: &Path) -> io::Result<bool> {
    Ok(dir.join(ROOT_NAME).exists() || !shards_in(dir)?.is_empty())
}
