//! Standard input, read on its own thread so that waiting for it has a deadline.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read as _, Seek};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::lines::Lines;

const CHUNK_BYTES_MAX: usize = 64 * 1024;
/// With this many chunks waiting, reading pauses.
const QUEUE_CHUNKS_MAX: usize = 2;

pub(crate) struct Input {
    reads: Receiver<io::Result<Read>>,
    /// How much there is to read, if the input is a file.
    pub(crate) total_bytes: Option<u64>,
    pub(crate) is_terminal: bool,
}

enum Read {
    Bytes(Vec<u8>),
    End,
}

impl Input {
    pub(crate) fn stdin() -> io::Result<Input> {
        let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let total_bytes = match file.metadata()? {
            metadata if metadata.is_file() => metadata.len().checked_sub(file.stream_position()?),
            _ => None,
        };
        let is_terminal = file.is_terminal();
        let (sender, reads) = mpsc::sync_channel(QUEUE_CHUNKS_MAX);
        thread::Builder::new().name("input".into()).spawn(move || forward(file, &sender))?;
        Ok(Input { reads, total_bytes, is_terminal })
    }

    /// Passes on what arrives within `timeout`, and returns how many bytes that is.
    pub(crate) fn read_into(&self, lines: &mut Lines, timeout: Duration) -> Result<usize> {
        let read = match self.reads.recv_timeout(timeout) {
            Ok(read) => read,
            Err(RecvTimeoutError::Timeout) => return Ok(0),
            Err(RecvTimeoutError::Disconnected) => Err(ErrorKind::UnexpectedEof.into()),
        };
        match read.context("cannot read standard input")? {
            Read::Bytes(bytes) => {
                lines.push(&bytes);
                Ok(bytes.len())
            }
            Read::End => {
                lines.end();
                Ok(0)
            }
        }
    }
}

fn forward(mut file: File, sender: &SyncSender<io::Result<Read>>) {
    let mut chunk = vec![0; CHUNK_BYTES_MAX];
    loop {
        let read = match file.read(&mut chunk) {
            Ok(0) => Ok(Read::End),
            Ok(length) => Ok(Read::Bytes(chunk[..length].to_vec())),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => Err(error),
        };
        let more = matches!(read, Ok(Read::Bytes(_)));
        if sender.send(read).is_err() || !more {
            return;
        }
    }
}
