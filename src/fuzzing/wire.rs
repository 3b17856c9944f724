//! Frames, and everything that a frame can hold.

use std::fmt::Debug;

use niobus_codec::datagram::{Datagram, Numbering};
use niobus_codec::deliver::{Marks, Run};
use niobus_codec::fields::Fields;
use niobus_codec::frame::{self, Decoder, FrameError, HEADER_BYTES};
use niobus_codec::record::{self, Envelope, Record};
use niobus_codec::topic;

const BODY_BYTES_MAX: usize = 1 << 20;

/// The first byte is the size of the pieces in which a stream arrives. The rest is read both as a
/// stream, and as the body of a frame with the right CRC.
pub fn datagrams(input: &[u8]) -> bool {
    let [piece_bytes, body @ ..] = input else { return false };
    let [kind, tail @ ..] = body else { return false };
    let piece_bytes = usize::from(*piece_bytes) + 1;
    let mut stream = Vec::new();
    frame::begin(&mut stream, *kind);
    frame::seal(&mut stream, tail);
    stream.extend_from_slice(tail);
    stream.extend_from_slice(body);

    let whole = frames(&stream, stream.len());
    assert_eq!(whole.0[0], body);
    assert_eq!(frames(&stream, piece_bytes), whole);
    datagram(body)
}

fn frames(stream: &[u8], piece_bytes: usize) -> (Vec<Vec<u8>>, Option<FrameError>) {
    let (mut decoder, mut bodies) = (Decoder::new(BODY_BYTES_MAX), Vec::new());
    for mut piece in stream.chunks(piece_bytes) {
        while let Some(next) = decoder.next(&mut piece, <[u8]>::to_vec).transpose() {
            match next {
                Ok(body) => bodies.push(body),
                Err(error) => return (bodies, Some(error)),
            }
        }
    }
    (bodies, None)
}

fn datagram(body: &[u8]) -> bool {
    let Ok(datagram) = Datagram::decode(body) else { return false };
    assert_alike(&Datagram::decode(&datagram.encode()[HEADER_BYTES..]).unwrap(), &datagram);
    match datagram {
        Datagram::Publish(publish) => {
            structure::<Numbering>(publish.fields);
            records(publish.records);
        }
        Datagram::Deliver(mut runs) => {
            while let Ok(run) = Run::take(&mut runs) {
                let mut again = Vec::new();
                run.put_header(&mut again);
                again.extend_from_slice(run.records);
                assert_eq!(Run::take(&mut &again[..]), Ok(run));
                structure::<Marks>(run.fields);
                records(run.records);
            }
        }
        Datagram::Unknown(_) => return false,
        _ => {}
    }
    true
}

fn structure<T: Fields + Debug + PartialEq>(fields: &[u8]) {
    let Ok(read) = T::read_fields(fields) else { return };
    let mut again = Vec::new();
    read.write_fields(&mut again);
    assert_eq!(T::read_fields(&again), Ok(read));
}

fn records(all: &[u8]) {
    let (mut rest, mut count, mut bytes) = (all, 0, 0);
    while let Ok(record) = Record::take(&mut rest) {
        (count, bytes) = (count + 1, all.len() - rest.len());
        let mut again = Vec::new();
        record.put(&mut again);
        assert_eq!(again.len(), record.encoded_bytes());
        assert_eq!(Record::take(&mut &again[..]), Ok(record));
        if topic::check_topic(record.topic).is_ok() {
            let name = std::str::from_utf8(record.topic).unwrap();
            assert!(topic::matches(name, name));
        }
        envelope(&record);
    }
    assert_eq!(record::prefix(all, u32::MAX, usize::MAX), (count, bytes));
}

fn envelope(record: &Record<'_>) {
    let (skimmed, properties) =
        (Envelope::skim(record.fields), Vec::from_iter(record.properties()));
    let Ok(envelope) = Envelope::parse(record.fields) else { return };
    assert_eq!(skimmed, envelope);
    let mut again = Vec::new();
    properties.iter().for_each(|(name, value)| record::put_property(&mut again, name, *value));
    envelope.put(&mut again);
    assert_eq!(Envelope::parse(&again), Ok(envelope));
    assert_alike(&record::Properties(&again).collect(), &properties);
}

/// Equal, or as nearly so as a NaN allows.
fn assert_alike<T: Debug + PartialEq>(left: &T, right: &T) {
    if left != right {
        assert_eq!(format!("{left:?}"), format!("{right:?}"));
    }
}
