//! Opens the store of a shard or of the root, and sets it aside if it cannot be trusted.

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use super::identity::{self, APPLIED, Identity};
use super::{NodeStore, transfer};
use crate::store::clock::Clock;
use crate::store::disk::{Directory, Disk, NODE, damage, is_damage};
use crate::store::log::segments_among;
use crate::store::shard::explain;
use crate::store::snapshot::{self, SNAPSHOT};
use crate::store::{Settings, verify};

/// Creates the directory if need be, locks it, and recovers what is known to be committed.
pub(crate) fn open(dir: &Path, settings: Settings) -> Result<NodeStore, String> {
    let opened = Directory::create(dir).and_then(|directory| {
        let disk: Arc<dyn Disk> = Arc::new(directory);
        transfer::remove_leftovers(dir)?;
        match recover(dir, &disk, &settings) {
            Err(cause) if is_damage(&cause) => {
                set_aside(dir, &*disk, cause)?;
                recover(dir, &disk, &settings)
            }
            result => result,
        }
    });
    opened.map_err(|error| explain(dir, &error))
}

fn recover(dir: &Path, disk: &Arc<dyn Disk>, settings: &Settings) -> io::Result<NodeStore> {
    let (found, committed) = (Identity::read(&**disk)?, identity::read_applied(&**disk)?);
    // A node may come to lead, so it reads all that it has before it takes part.
    if let Some(finding) = verify::examine(&**disk, None)?.damage.into_iter().next() {
        return Err(damage(finding));
    }
    let has_members = snapshot::read(&**disk)?.is_some_and(|s| s.state.roster().is_some());
    let identity = match found {
        Some(identity) if has_members => identity,
        None if has_members => return Err(damage("the file `node` is missing")),
        found => found.unwrap_or_default().renewed()?,
    };
    let joined = identity.joined;
    let store = NodeStore::open(dir, disk.clone(), settings.clone(), identity, committed)?;
    if store.last_index() < committed {
        return Err(damage(format!("the log ends before entry {committed}, which was committed")));
    }
    if joined && !has_members && store.last_index() > 0 {
        return Err(damage("the snapshot is missing"));
    }
    Ok(store)
}

/// Fails with `cause` if there is no other node to rebuild from.
fn set_aside(dir: &Path, disk: &dyn Disk, cause: io::Error) -> io::Result<()> {
    let mut identity = Identity::read(disk).ok().flatten().unwrap_or_default();
    let saved = snapshot::read(disk).ok().flatten();
    let roster = saved.as_ref().and_then(|snapshot| snapshot.state.roster());
    if let Some(roster) = roster.filter(|_| identity.addresses.is_empty()) {
        identity.addresses = roster.members.nodes.iter().map(|n| n.address.clone()).collect();
    }
    if identity.addresses.len() == 1 || (roster.is_none() && !dir.join(NODE).exists()) {
        return Err(cause);
    }
    let aside = dir.join(format!("damaged-{}", Clock::not_before(0).now_ms()));
    fs::create_dir(&aside)?;
    let segments = segments_among(&disk.list()?).into_iter();
    let segments = segments.map(|(first_index, _)| crate::store::log::segment_name(first_index));
    // The snapshot goes first, so that a crash here cannot leave a log that seems whole.
    for name in [SNAPSHOT, APPLIED].map(str::to_owned).into_iter().chain(segments) {
        if dir.join(&name).exists() {
            fs::rename(dir.join(&name), aside.join(&name))?;
        }
    }
    Identity { joined: true, ..identity }.renewed()?.write(disk)?;
    log::error!(
        "the data directory is damaged: {cause}; this node rebuilds from the others, and what it \
         had is in {}, which can be removed once it has",
        aside.display()
    );
    Ok(())
}
