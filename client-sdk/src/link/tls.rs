//! TLS as bytes in and bytes out. Nothing here touches the socket, so no lock waits for it.

use std::io::{self, BufRead, IoSlice, Write};

use bytes::Bytes;
use parking_lot::Mutex;
use rustls::ClientConnection;

use super::trust::{self, explain};
use crate::options::Options;

/// What is encrypted for one write.
const SEALED_BYTES_MAX: usize = 256 * 1024;

pub(super) struct Tls {
    state: Mutex<ClientConnection>,
    /// The one thread that writes takes this out meanwhile.
    unsent: Mutex<Sealed>,
}

#[derive(Default)]
struct Sealed {
    bytes: Vec<u8>,
    sent: usize,
    plain_bytes: usize,
}

impl Tls {
    pub(super) fn new(options: &Options, server: &str) -> io::Result<Tls> {
        let mut state = trust::connection(options, server)?;
        state.set_buffer_limit(Some(SEALED_BYTES_MAX));
        Ok(Tls { state: Mutex::new(state), unsent: Mutex::default() })
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.state.lock().is_handshaking()
    }

    /// Decrypts all of `input` into `plain`, so that nothing is left to wait for further traffic.
    pub(super) fn open(&self, mut input: &[u8], plain: &mut Vec<u8>) -> io::Result<()> {
        while !input.is_empty() {
            let mut state = self.state.lock();
            if state.read_tls(&mut input)? == 0 {
                // The broker has closed its side of TLS.
                break;
            }
            let ready = state.process_new_packets().map_err(explain)?.plaintext_bytes_to_read();
            let (mut reader, end) = (state.reader(), plain.len() + ready);
            while plain.len() < end {
                let start = plain.len();
                plain.extend_from_slice(reader.fill_buf()?);
                reader.consume(plain.len() - start);
            }
        }
        Ok(())
    }

    /// Calls `send` once, and returns how many bytes of `chunks` are done with.
    ///
    /// Bytes count only when the last of their records has been sent. Until then the caller sees
    /// output that is left, and comes again with the same start.
    pub(super) fn write(
        &self,
        chunks: &[Bytes],
        send: impl FnOnce(&[u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut sealed = std::mem::take(&mut *self.unsent.lock());
        if sealed.bytes.is_empty() {
            let slices: Vec<_> = chunks.iter().map(|chunk| IoSlice::new(chunk)).collect();
            sealed.plain_bytes = self.state.lock().writer().write_vectored(&slices)?;
            sealed.bytes = self.take_records()?;
        }
        sealed.sent += send(&sealed.bytes[sealed.sent..])?;
        if sealed.sent == sealed.bytes.len() {
            return Ok(sealed.plain_bytes);
        }
        *self.unsent.lock() = sealed;
        Ok(0)
    }

    pub(super) fn take_records(&self) -> io::Result<Vec<u8>> {
        let (mut state, mut records) = (self.state.lock(), Vec::new());
        while state.wants_write() {
            state.write_tls(&mut records)?;
        }
        Ok(records)
    }
}
