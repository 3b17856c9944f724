//! A node's data directory, which has a store for the root and one for each shard that it hosts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::{NodeStore, opening};
use crate::store::Settings;
use crate::store::disk::{Directory, Disk, NODE};
use crate::store::layout::FIRST_SHARD;
use crate::store::log::{segment_name, segments_among};
use crate::store::parts::{ROOT_NAME, shard_name, shards_in};
use crate::store::shard::explain;
use crate::store::snapshot::SNAPSHOT;
use crate::store::writer::{RESERVE, Writer};

/// Nobody replays the root, so its log serves only to let a node catch up.
const ROOT_RETENTION_BYTES_MAX: u64 = 16 << 20;
/// A shard that is being removed has this name.
const REMOVED: &str = "removed";

/// Locked until it is dropped.
pub(crate) struct NodeDirectory {
    path: PathBuf,
    settings: Settings,
    top: Arc<Directory>,
}

pub(crate) struct Stores {
    pub(crate) root: NodeStore,
    pub(crate) shards: BTreeMap<u16, NodeStore>,
}

impl NodeDirectory {
    /// A single broker's data becomes the first shard if the node `may_found`, and else is refused.
    pub(crate) fn open(
        path: &Path,
        settings: Settings,
        may_found: bool,
    ) -> Result<(NodeDirectory, Stores), String> {
        let failed = |error| explain(path, &error);
        let top = Arc::new(Directory::create(path).map_err(failed)?);
        let directory =
            NodeDirectory { path: std::path::absolute(path).map_err(failed)?, settings, top };
        directory.take_over(may_found)?;
        directory.remove_leftover().map_err(failed)?;
        let open = |shard| Ok((shard, directory.open_shard(shard)?));
        let shards = shards_in(path).map_err(failed)?.into_iter().map(open);
        let shards = shards.collect::<Result<_, String>>()?;
        let retention_bytes = directory.settings.retention_bytes.min(ROOT_RETENTION_BYTES_MAX);
        let settings = Settings { retention_bytes, ..directory.settings.clone() };
        let stores = Stores { root: opening::open(&path.join(ROOT_NAME), settings)?, shards };
        if !may_found && !stores.has_joined() && stores.has_data() {
            return Err(directory.refuse_to_join());
        }
        Ok((directory, stores))
    }

    /// Creates it if need be.
    pub(crate) fn open_shard(&self, shard: u16) -> Result<NodeStore, String> {
        opening::open(&self.path.join(shard_name(shard)), self.settings.clone())
    }

    /// A crash meanwhile leaves all of the shard or none of it.
    pub(crate) fn remove_shard(&self, shard: u16) -> io::Result<()> {
        self.remove_leftover()?;
        if self.path.join(shard_name(shard)).exists() {
            self.top.rename(&shard_name(shard), REMOVED)?;
        }
        self.top.sync()?;
        self.remove_leftover()
    }

    fn remove_leftover(&self) -> io::Result<()> {
        match fs::remove_dir_all(self.path.join(REMOVED)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Moves a single broker's files to the first shard. After a crash, the next start goes on.
    fn take_over(&self, may_found: bool) -> Result<(), String> {
        let failed = |error| explain(&self.path, &error);
        let files = self.top.list().map_err(failed)?;
        let segments = segments_among(&files).into_iter().map(|(first, _)| segment_name(first));
        let others = files.iter().map(|(name, _)| name.clone());
        let names: Vec<_> =
            segments.chain(others.filter(|name| [SNAPSHOT, RESERVE].contains(&&**name))).collect();
        if names.is_empty() {
            return Ok(());
        }
        let first = self.path.join(shard_name(FIRST_SHARD));
        if self.path.join(ROOT_NAME).exists() {
            return Err(self.refuse("holds both a node's data and a single broker's: keep one"));
        }
        if !first.exists() {
            let single = Writer::open(self.top.clone(), self.settings.clone()).map_err(failed)?;
            let state = single.shard().state.read();
            if self.path.join(NODE).exists() || state.shard() != FIRST_SHARD {
                return Err(self.refuse("holds only a part of a node: salvage all of the node's"));
            }
            if !may_found && state.applied().index > 0 {
                return Err(self.refuse_to_join());
            }
        }
        let target = Directory::create(&first).map_err(failed)?;
        // Opening it may have cut or removed a file.
        for name in names.iter().filter(|name| self.path.join(name).exists()) {
            fs::rename(self.path.join(name), first.join(name)).map_err(failed)?;
        }
        target.sync().and_then(|()| self.top.sync()).map_err(failed)
    }

    fn refuse_to_join(&self) -> String {
        self.refuse(
            "holds a single broker's data, which joining would replace: join with an empty \
             directory, or bootstrap a cluster from this one",
        )
    }

    fn refuse(&self, text: &str) -> String {
        format!("the data directory {} {text}", self.path.display())
    }
}

impl Stores {
    /// Whether they have been part of a cluster that may still stand.
    pub(crate) fn has_joined(&self) -> bool {
        self.root.has_joined()
            || self.root.view().applied().1.is_some()
            || self.shards.values().any(|shard| shard.addresses().len() > 1)
    }

    pub(crate) fn has_data(&self) -> bool {
        self.shards.values().any(|shard| shard.last_index() > 0)
    }

    /// Those of the cluster's nodes, as last known.
    pub(crate) fn addresses(&self) -> Vec<String> {
        let stores = self.shards.values().chain([&self.root]);
        let mut addresses: Vec<_> = stores.flat_map(NodeStore::addresses).collect();
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }
}
