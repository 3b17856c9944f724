use bytes::{Bytes, BytesMut};

use crate::cluster::mesh::wire::{BODY_BYTES_MAX, Frame, Packet, Segment, take_body};

fn data(onward: Vec<u64>) -> Vec<u8> {
    let segment = Segment::Data { lane: 3, offset: 9, chunk: Bytes::from("hello") };
    let packet =
        Packet { onward, from: 1, from_run: 2, to_run: 3, is_call: true, epoch: 4, segment };
    let mut out = Vec::new();
    Frame::Packet(packet).encode(&mut out).unwrap();
    out
}

#[test]
fn a_frame_may_arrive_byte_by_byte() {
    let bytes = data(vec![7, 8]);
    let mut input = BytesMut::new();
    for byte in &bytes {
        assert_eq!(take_body(&mut input, BODY_BYTES_MAX).unwrap(), None);
        input.extend_from_slice(&[*byte]);
    }
    let body = take_body(&mut input, BODY_BYTES_MAX).unwrap().unwrap();
    let mut again = Vec::new();
    Frame::decode(body).unwrap().encode(&mut again).unwrap();
    assert_eq!(again, bytes);
}

#[test]
fn no_flipped_bit_passes() {
    let bytes = data(vec![7]);
    for bit in 0..bytes.len() * 8 {
        let mut input = BytesMut::from(&bytes[..]);
        input[bit / 8] ^= 1 << (bit % 8);
        input.resize(2 * BODY_BYTES_MAX, 0);
        assert!(take_body(&mut input, BODY_BYTES_MAX).is_err(), "bit {bit}");
    }
}

#[test]
fn a_short_body_or_a_long_route_is_an_error() {
    let body = Bytes::from(data(vec![7])).slice(8..);
    for length in 0..body.len() - "hello".len() {
        assert!(Frame::decode(body.slice(..length)).is_err(), "{length} bytes");
    }
    assert!(Frame::decode(Bytes::from(data(vec![1, 2, 3, 4])).slice(8..)).is_err());
}
