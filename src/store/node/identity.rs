//! The two small files that each of a node's stores has beside its log.

use std::io::{self, ErrorKind};

use niobus_codec::fields::Fields;

use crate::store::disk::{self, Access, Disk, File, NODE, damage, is_damage};
use crate::store::log::{FORMAT, check_format};
use crate::store::snapshot::unreadable;

/// Holds an index that is known to be committed. It is never synced, so it may lag or be torn.
pub(super) const APPLIED: &str = "applied";
const MAGIC: &[u8; 8] = b"niobusnd";

niobus_codec::structures! {
    pub(super) struct Identity {
        1 id: u64,
        2 ballot: Option<Ballot>,
        /// Once this is set, the directory never founds a cluster.
        3 joined: bool,
        /// The members' addresses, to find them again after damage.
        4 addresses: Vec<String>,
    }

    /// A node's vote.
    #[derive(Copy)]
    pub(crate) struct Ballot {
        1 term: u64,
        2 node: u64,
        /// A majority has voted the same.
        3 won: bool,
    }
}

impl Identity {
    /// A node without data has made no promises, so it must not pass for one that has.
    pub(super) fn renewed(self) -> io::Result<Identity> {
        Ok(Identity { id: getrandom::u64()?.max(1), ballot: None, ..self })
    }

    pub(super) fn read(disk: &dyn Disk) -> io::Result<Option<Identity>> {
        let Some(bytes) = read_sealed(disk, NODE)? else { return Ok(None) };
        let body = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let (format, body) = body.ok_or_else(|| damage("the file `node` is damaged"))?;
        check_format(u32::from_be_bytes(*format), "the file `node`")?;
        Identity::read_fields(body).map(Some).map_err(|error| unreadable("the file `node`", error))
    }

    pub(super) fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        let mut out = [&MAGIC[..], &FORMAT.to_be_bytes()].concat();
        self.write_fields(&mut out);
        disk::replace(disk, NODE, &seal(out)).map(drop)
    }
}

pub(super) fn read_applied(disk: &dyn Disk) -> io::Result<u64> {
    match read_sealed(disk, APPLIED) {
        Err(error) if is_damage(&error) => Ok(0),
        read => Ok(read?.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes)),
    }
}

pub(super) fn write_applied(file: &dyn File, index: u64) -> io::Result<()> {
    file.write(0, &seal(index.to_be_bytes().to_vec()))
}

fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend_from_slice(&crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

fn read_sealed(disk: &dyn Disk, name: &str) -> io::Result<Option<Vec<u8>>> {
    let file = match disk.open(name, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = vec![0; file.size()? as usize];
    file.read(0, &mut bytes)?;
    match bytes.split_last_chunk() {
        Some((body, crc)) if crc32fast::hash(body) == u32::from_be_bytes(*crc) => {
            Ok(Some(body.to_vec()))
        }
        _ => Err(damage(format!("the file `{name}` is damaged"))),
    }
}
