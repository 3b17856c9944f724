//! The envelope of every datagram: magic, length, CRC-32, body.

use crate::code::Code;

pub const MAGIC: [u8; 4] = *b"NIOB";
pub const HEADER_BYTES: usize = 12;
/// The largest body either end accepts before the handshake has stated a limit.
pub const HANDSHAKE_BYTES_MAX: usize = 4096;

/// Memory for a larger datagram is taken as its bytes come, not on the word of its header.
const RESERVE_BYTES_MAX: usize = 160 * 1024;

/// Why a byte stream cannot be read any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("this is not the niobus protocol")]
    BadMagic,
    #[error("a datagram does not match its CRC")]
    BadCrc,
    #[error("a datagram of {length} bytes is over the limit of {limit}")]
    TooLarge { length: usize, limit: usize },
}

impl FrameError {
    pub fn code(self) -> Code {
        match self {
            FrameError::BadMagic => Code::BadMagic,
            FrameError::BadCrc => Code::BadCrc,
            FrameError::TooLarge { .. } => Code::DatagramTooLarge,
        }
    }
}

/// Starts a datagram at the end of `out`, to be finished by [`seal`].
#[inline]
pub fn begin(out: &mut Vec<u8>, kind: u8) {
    out.extend_from_slice(&MAGIC);
    out.extend_from_slice(&[0; 8]);
    out.push(kind);
}

/// Fills in the length and CRC of the datagram made of `head`, as started by [`begin`], and then
/// `tail`. The tail lets many datagrams share one buffer.
pub fn seal(head: &mut [u8], tail: &[u8]) {
    let Some((header, body)) = head.split_first_chunk_mut::<HEADER_BYTES>() else { return };
    let mut crc = crc32fast::Hasher::new();
    crc.update(body);
    crc.update(tail);
    // A length past 32 bits saturates, which every receiver refuses.
    let length = u32::try_from(body.len() + tail.len()).unwrap_or(u32::MAX);
    header[4..8].copy_from_slice(&length.to_be_bytes());
    header[8..].copy_from_slice(&crc.finalize().to_be_bytes());
}

/// Cuts a byte stream into checked bodies. It holds memory only while a datagram is incomplete.
#[derive(Debug)]
pub struct Decoder {
    partial: Vec<u8>,
    body_bytes_max: usize,
}

impl Decoder {
    pub fn new(body_bytes_max: usize) -> Decoder {
        Decoder { partial: Vec::new(), body_bytes_max }
    }

    pub fn set_limit(&mut self, body_bytes_max: usize) {
        self.body_bytes_max = body_bytes_max;
    }

    /// Bytes held of a datagram that is not complete yet.
    pub fn partial_bytes(&self) -> usize {
        self.partial.len()
    }

    /// Takes bytes from the front of `input` up to the end of the next datagram, and passes its
    /// body to `read`. `None` means that `input` is used up. After an error the stream is lost.
    pub fn next<T>(
        &mut self,
        input: &mut &[u8],
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, FrameError> {
        if self.partial.is_empty()
            && let Some(total) = self.datagram_bytes(input)?
            && let Some((datagram, rest)) = input.split_at_checked(total)
        {
            *input = rest;
            return checked_body(datagram).map(read).map(Some);
        }
        self.fill(input, HEADER_BYTES);
        let Some(total) = self.datagram_bytes(&self.partial)? else { return Ok(None) };
        self.partial.reserve(total.min(RESERVE_BYTES_MAX).saturating_sub(self.partial.len()));
        self.fill(input, total);
        if self.partial.len() < total {
            return Ok(None);
        }
        checked_body(&std::mem::take(&mut self.partial)).map(read).map(Some)
    }

    fn fill(&mut self, input: &mut &[u8], total: usize) {
        let missing = total.saturating_sub(self.partial.len());
        let (taken, rest) = input.split_at(missing.min(input.len()));
        self.partial.extend_from_slice(taken);
        *input = rest;
    }

    /// The whole size of the datagram that starts `bytes`, once its header is there.
    fn datagram_bytes(&self, bytes: &[u8]) -> Result<Option<usize>, FrameError> {
        if bytes.iter().zip(MAGIC).any(|(found, expected)| *found != expected) {
            return Err(FrameError::BadMagic);
        }
        let Some(&[_, _, _, _, a, b, c, d, ..]) = bytes.first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        if length > self.body_bytes_max {
            return Err(FrameError::TooLarge { length, limit: self.body_bytes_max });
        }
        Ok(Some(length.saturating_add(HEADER_BYTES)))
    }
}

fn checked_body(datagram: &[u8]) -> Result<&[u8], FrameError> {
    match datagram.split_first_chunk::<HEADER_BYTES>() {
        Some((header, body)) if header[8..] == crc32fast::hash(body).to_be_bytes() => Ok(body),
        _ => Err(FrameError::BadCrc),
    }
}
