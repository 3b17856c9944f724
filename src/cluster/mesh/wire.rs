//! Frames: a length, a CRC-32 of the body, and the body. Numbers are big-endian.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::routes::{Advert, HOPS_MAX, LinkId};
use super::topology::NodeId;

/// The most of a lane that one frame carries, and so the longest that it delays another.
pub(super) const CHUNK_BYTES_MAX: usize = 64 << 10;
pub(super) const BODY_BYTES_MAX: usize = CHUNK_BYTES_MAX + 1024;
const HEADER_BYTES: usize = 8;

const PING: u8 = 0;
const ADVERT: u8 = 1;
const STATUS: u8 = 2;
const DATA: u8 = 3;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Frame {
    Ping,
    Advert(Advert),
    Packet(Packet),
}

/// A segment on its way from one end of a channel to the other.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Packet {
    /// The links still to cross after this one. The sender picks them, so nothing can loop.
    pub(super) onward: Vec<LinkId>,
    pub(super) from: NodeId,
    pub(super) from_run: u64,
    pub(super) to_run: u64,
    pub(super) is_call: bool,
    pub(super) epoch: u64,
    pub(super) segment: Segment,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Segment {
    /// Whether the sender wants the channel open, and the bytes that it has had of each lane.
    Status {
        is_willing: bool,
        received: Vec<u64>,
    },
    Data {
        lane: u8,
        offset: u64,
        chunk: Bytes,
    },
}

impl Frame {
    pub(super) fn encode(&self, out: &mut Vec<u8>) -> io::Result<()> {
        enclose(out, |out| {
            match self {
                Frame::Ping => out.put_u8(PING),
                Frame::Advert(advert) => {
                    out.put_u8(ADVERT);
                    serde_json::to_writer(out, advert)?;
                }
                Frame::Packet(packet) => packet.encode(out),
            }
            Ok(())
        })
    }

    pub(super) fn decode(mut body: Bytes) -> io::Result<Frame> {
        match body.try_get_u8()? {
            PING => Ok(Frame::Ping),
            ADVERT => Ok(Frame::Advert(serde_json::from_slice(&body)?)),
            kind @ (STATUS | DATA) => Packet::decode(kind, body).map(Frame::Packet),
            _ => Err(invalid("a frame is of an unknown kind")),
        }
    }
}

impl Packet {
    /// About what it takes in a queue.
    pub(super) fn bytes(&self) -> usize {
        size_of::<Packet>()
            + match &self.segment {
                Segment::Status { received, .. } => size_of_val(&received[..]),
                Segment::Data { chunk, .. } => chunk.len(),
            }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(if matches!(self.segment, Segment::Data { .. }) { DATA } else { STATUS });
        out.put_u8(self.onward.len() as u8);
        for number in self.onward.iter().chain([&self.from, &self.from_run, &self.to_run]) {
            out.put_u64(*number);
        }
        out.put_u8(self.is_call.into());
        out.put_u64(self.epoch);
        match &self.segment {
            Segment::Status { is_willing, received } => {
                out.put_u8((*is_willing).into());
                received.iter().for_each(|offset| out.put_u64(*offset));
            }
            Segment::Data { lane, offset, chunk } => {
                out.put_u8(*lane);
                out.put_u64(*offset);
                out.put_slice(chunk);
            }
        }
    }

    fn decode(kind: u8, mut body: Bytes) -> io::Result<Packet> {
        let hops = usize::from(body.try_get_u8()?);
        if hops >= HOPS_MAX {
            return Err(invalid("a route is over the hop limit"));
        }
        Ok(Packet {
            onward: numbers(&mut body, hops)?,
            from: body.try_get_u64()?,
            from_run: body.try_get_u64()?,
            to_run: body.try_get_u64()?,
            is_call: body.try_get_u8()? != 0,
            epoch: body.try_get_u64()?,
            segment: if kind == DATA {
                Segment::Data { lane: body.try_get_u8()?, offset: body.try_get_u64()?, chunk: body }
            } else {
                let is_willing = body.try_get_u8()? != 0;
                let lanes = body.len().div_ceil(8);
                Segment::Status { is_willing, received: numbers(&mut body, lanes)? }
            },
        })
    }
}

/// Appends a frame whose body `fill` writes.
pub(super) fn enclose(
    out: &mut Vec<u8>,
    fill: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> io::Result<()> {
    let start = out.len();
    out.put_bytes(0, HEADER_BYTES);
    fill(out)?;
    let (mut header, body) = out[start..].split_at_mut(HEADER_BYTES);
    header.put_u32(body.len() as u32);
    header.put_u32(crc32fast::hash(body));
    Ok(())
}

/// Takes the first frame's body, if all of it is there.
pub(super) fn take_body(input: &mut BytesMut, bytes_max: usize) -> io::Result<Option<Bytes>> {
    let Some(mut header) = input.get(..HEADER_BYTES) else { return Ok(None) };
    let (bytes, checksum) = (header.get_u32() as usize, header.get_u32());
    if bytes > bytes_max {
        return Err(invalid("a frame is over the size limit"));
    }
    if input.len() < HEADER_BYTES + bytes {
        return Ok(None);
    }
    input.advance(HEADER_BYTES);
    let body = input.split_to(bytes).freeze();
    if crc32fast::hash(&body) != checksum {
        return Err(invalid("a frame fails its checksum"));
    }
    Ok(Some(body))
}

/// An error that trying again will not cure.
pub(super) fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

fn numbers(body: &mut Bytes, count: usize) -> io::Result<Vec<u64>> {
    (0..count).map(|_| Ok(body.try_get_u64()?)).collect()
}
