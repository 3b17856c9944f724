//! Reads a fuzzer's input as edits to a store's files.

use std::sync::Arc;

use niobus_codec::fields::{take, take_array, take_sized};

use super::disk::FakeDisk;
use super::rig::small;
use crate::store::disk::Disk;
use crate::store::log::{ENTRY_HEADER_BYTES, Entry, Stamp};
use crate::store::shard::Shard;
use crate::store::snapshot::SNAPSHOT;

const EDITS_MAX: usize = 8;
const SEGMENT_HEADER_BYTES: usize = 40;

/// An edit is its kind, a file counted from the last, an offset of two bytes, and some bytes with
/// their length. Returns whether any was forged: given the right checksums, so that nobody can tell.
pub(super) fn tamper(disk: &FakeDisk, mut input: &[u8]) -> bool {
    let mut forged = false;
    for _ in 0..EDITS_MAX {
        let Ok([kind, file, high, low]) = take_array(&mut input) else { break };
        let (Ok(new), files) = (take_sized(&mut input), disk.list().unwrap()) else { break };
        let Some(file) = usize::from(file).checked_rem(files.len()) else { break };
        let (name, size) = &files[files.len() - 1 - file];
        let at = usize::from(u16::from_be_bytes([high, low])) % (*size as usize + 1);
        match kind % 8 {
            0 => disk.edit(name, |bytes| bytes.truncate(at)),
            1 => disk.edit(name, |bytes| {
                bytes[at..].iter_mut().zip(new).for_each(|(byte, bits)| *byte ^= bits);
            }),
            2 => disk.edit(name, |bytes| overwrite(bytes, at, new)),
            3 => disk.remove(name).unwrap(),
            4 => disk.edit(name, |bytes| overwrite(bytes, at, &vec![0; 16 * new.len()])),
            5 => disk.edit(name, |bytes| {
                overwrite(bytes, at, new);
                if name == SNAPSHOT { seal(bytes) } else { seal_segment(bytes) }
            }),
            // A later field replaces an earlier one with its tag, or adds to its list.
            6 if name == SNAPSHOT => disk.edit(name, |bytes| {
                overwrite(bytes, bytes.len().saturating_sub(4), &[new, &[0; 4]].concat());
                seal(bytes);
            }),
            _ => add_entry(disk, new, high, low),
        }
        forged |= kind % 8 >= 5;
        // A fuzzer that watches comparisons can find this checksum by itself.
        if name == SNAPSHOT && matches!(kind % 8, 1 | 2) {
            forged |= disk.edit(name, |bytes| is_sealed(bytes));
        }
    }
    forged
}

fn overwrite(bytes: &mut Vec<u8>, at: usize, new: &[u8]) {
    bytes.splice(at..bytes.len().min(at + new.len()), new.iter().copied());
}

fn add_entry(disk: &FakeDisk, mut body: &[u8], count: u8, records_bytes: u8) {
    let disk: Arc<dyn Disk> = Arc::new(disk.clone());
    let Ok((shard, mut log, _)) = Shard::recover(&disk, small().segment_bytes, 0) else { return };
    let records = take(&mut body, records_bytes.into()).unwrap_or_default();
    let (index, first) = (log.tail().end_index, log.tail().end_sequence);
    let stamp = Stamp { index, time_ms: shard.clock.now_ms(), ..Stamp::default() };
    log.append(&[Entry { stamp, first, count: count.into(), command: body, records }]).unwrap();
}

fn is_sealed(bytes: &[u8]) -> bool {
    bytes.split_last_chunk().is_some_and(|(body, crc)| crc32fast::hash(body).to_be_bytes() == *crc)
}

fn seal(bytes: &mut [u8]) {
    if let Some((body, crc)) = bytes.split_last_chunk_mut() {
        *crc = crc32fast::hash(body).to_be_bytes();
    }
}

/// Follows `docs/storage.md`, and not the code under test.
fn seal_segment(bytes: &mut [u8]) {
    let word = |bytes: &[u8], at: usize| u32::from_be_bytes(*bytes[at..].first_chunk().unwrap());
    let Some((header, mut rest)) = bytes.split_at_mut_checked(SEGMENT_HEADER_BYTES) else { return };
    seal(header);
    let salt = word(header, 12);
    while let Some((header, after)) = rest.split_at_mut_checked(ENTRY_HEADER_BYTES)
        && header.iter().any(|byte| *byte != 0)
    {
        let body_bytes = word(header, 8) as usize + word(header, 12) as usize;
        let (body, after) = after.split_at_mut(body_bytes.min(after.len()));
        header[4..8].copy_from_slice(&crc32fast::hash(body).to_be_bytes());
        let crc = crc32fast::hash(&header[4..]) ^ salt;
        header[..4].copy_from_slice(&crc.to_be_bytes());
        rest = after;
    }
}
