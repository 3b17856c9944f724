//! Checks a data directory that no broker has open, and salvages what is whole.

mod survey;

use std::path::Path;

use super::disk::{Directory, Disk};
use super::log::segments_among;
use super::parts::{ROOT_NAME, is_a_nodes, shard_name, shards_in};
use super::shard::explain;
use super::snapshot::SNAPSHOT;
use crate::error::Error;
pub use survey::Verified;
#[cfg(any(test, fuzzing, feature = "cluster"))]
pub(super) use survey::examine;
use survey::{Census, survey};

/// Reads all of a data directory and checks it, without changing its data.
///
/// A write that a crash left unfinished is no damage. Fails if a broker has the directory open.
pub fn verify(dir: impl AsRef<Path>) -> Result<Verified, Error> {
    inspect(dir.as_ref(), None)
}

/// Copies everything that is whole in the data directory `from` to `to`, which must be new or
/// empty. Messages keep their positions, and `from` stays as it is.
///
/// Of a cluster's node, it makes a directory from which a new cluster can be bootstrapped.
pub fn salvage(from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<Verified, Error> {
    let (from, to) = (from.as_ref(), to.as_ref());
    if to.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        let text = format!("{} is not empty: salvage into a new directory", to.display());
        return Err(Error::store(text));
    }
    inspect(from, Some(to))
}

fn inspect(from: &Path, to: Option<&Path>) -> Result<Verified, Error> {
    let failed = |error| Error::store(explain(from, &error));
    let mut census = Census::default();
    if !is_a_nodes(from).map_err(failed)? {
        return inspect_store(from, to, &mut census);
    }
    let (_lock, shards) =
        (Directory::open(from).map_err(failed)?, shards_in(from).map_err(failed)?);
    let mut all = Verified::default();
    // A new cluster makes its root from the shards, so that is only checked.
    let root = Some(ROOT_NAME.to_owned()).filter(|name| to.is_none() && from.join(name).exists());
    for name in shards.iter().copied().map(shard_name).chain(root) {
        let to = to.map(|to| to.join(&name));
        let part = inspect_store(&from.join(&name), to.as_deref(), &mut census)?;
        all.messages += if name == ROOT_NAME { 0 } else { part.messages };
        all.damage.extend(part.damage.iter().map(|finding| format!("{name}: {finding}")));
    }
    for absent in (0..census.shards).filter(|shard| to.is_some() && !shards.contains(shard)) {
        let name = shard_name(absent);
        all.damage.push(format!("{name} is not on this node: copy it here from one that has it"));
    }
    Ok(Verified { durables: census.durables.len() as u64, ..all })
}

fn inspect_store(from: &Path, to: Option<&Path>, census: &mut Census) -> Result<Verified, Error> {
    let source = open(from)?;
    let create = |to| Directory::create(to).map_err(|error| Error::store(explain(to, &error)));
    let target = to.map(create).transpose()?;
    survey(&source, target.as_ref().map(|target| target as &dyn Disk), census).map_err(|error| {
        let Some(to) = to else { return Error::store(explain(from, &error)) };
        let (from, to) = (from.display(), to.display());
        Error::store(format!(
            "cannot salvage {from} into {to}: {error}; remove the copy to try again"
        ))
    })
}

fn open(dir: &Path) -> Result<Directory, Error> {
    let failed = |error| Error::store(explain(dir, &error));
    let names = dir.read_dir().map_err(failed)?.filter_map(Result::ok);
    let files: Vec<_> = names.map(|e| (e.file_name().to_string_lossy().into_owned(), 0)).collect();
    if segments_among(&files).is_empty() && files.iter().all(|(name, _)| name != SNAPSHOT) {
        return Err(Error::store(format!("{} holds no store: check the path", dir.display())));
    }
    Directory::open(dir).map_err(failed)
}
