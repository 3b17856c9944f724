//! Tagged fields: a tag byte, a varint length and a value. Readers skip tags that they do not
//! know, and writers leave out zeros, so that any structure made of fields can grow.

use bytes::Bytes;

use crate::code::Code;

/// Bytes that passed their CRC but do not follow the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed datagram: {0}")]
pub struct Malformed(pub &'static str);

const CUT_SHORT: Malformed = Malformed("it ends in the middle of a value");
const VARINT_BYTES_MAX: usize = 4;

#[inline]
pub fn take<'a>(input: &mut &'a [u8], bytes: usize) -> Result<&'a [u8], Malformed> {
    let (taken, rest) = input.split_at_checked(bytes).ok_or(CUT_SHORT)?;
    *input = rest;
    Ok(taken)
}

#[inline]
pub fn take_array<const N: usize>(input: &mut &[u8]) -> Result<[u8; N], Malformed> {
    let (taken, rest) = input.split_first_chunk().ok_or(CUT_SHORT)?;
    *input = rest;
    Ok(*taken)
}

#[inline]
pub fn take_u32(input: &mut &[u8]) -> Result<u32, Malformed> {
    take_array(input).map(u32::from_be_bytes)
}

#[inline]
pub fn take_u64(input: &mut &[u8]) -> Result<u64, Malformed> {
    take_array(input).map(u64::from_be_bytes)
}

/// Takes a varint length and that many bytes.
#[inline]
pub fn take_sized<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let mut length = 0;
    for index in 0..VARINT_BYTES_MAX {
        let [byte] = take_array(input)?;
        length |= usize::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return take(input, length);
        }
    }
    Err(Malformed("a varint is longer than 4 bytes"))
}

#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub fn put(out: &mut Vec<u8>, tag: u8, value: &[u8]) {
    out.push(tag);
    put_varint(out, value.len());
    out.extend_from_slice(value);
}

/// Takes the next field's tag and value, or `None` at the end.
#[inline]
pub fn next<'a>(input: &mut &'a [u8]) -> Result<Option<(u8, &'a [u8])>, Malformed> {
    let Some((&tag, rest)) = input.split_first() else { return Ok(None) };
    *input = rest;
    Ok(Some((tag, take_sized(input)?)))
}

pub fn text(value: &[u8]) -> Result<&str, Malformed> {
    std::str::from_utf8(value).map_err(|_| Malformed("text is not UTF-8"))
}

/// A type that is the value of one field.
pub trait Scalar: Sized {
    fn put(&self, tag: u8, out: &mut Vec<u8>);
    fn parse(value: &[u8]) -> Result<Self, Malformed>;
}

macro_rules! unsigned_scalars {
    ($($unsigned:ty),*) => {$(
        impl Scalar for $unsigned {
            fn put(&self, tag: u8, out: &mut Vec<u8>) {
                put(out, tag, &self.to_be_bytes()[self.leading_zeros() as usize / 8..]);
            }

            fn parse(value: &[u8]) -> Result<Self, Malformed> {
                let too_large = Malformed("a number is too large for its field");
                if value.len() > 8 {
                    return Err(too_large);
                }
                let number = value.iter().fold(0, |sum: u64, byte| sum << 8 | u64::from(*byte));
                Self::try_from(number).map_err(|_| too_large)
            }
        }
    )*};
}

unsigned_scalars!(u8, u16, u32, u64);

impl Scalar for bool {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        u8::from(*self).put(tag, out);
    }

    fn parse(value: &[u8]) -> Result<bool, Malformed> {
        Ok(u8::parse(value)? != 0)
    }
}

impl Scalar for f64 {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        self.to_bits().put(tag, out);
    }

    fn parse(value: &[u8]) -> Result<f64, Malformed> {
        u64::parse(value).map(f64::from_bits)
    }
}

impl Scalar for Code {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        self.number().put(tag, out);
    }

    fn parse(value: &[u8]) -> Result<Code, Malformed> {
        u16::parse(value).map(Code::from_number)
    }
}

impl Scalar for String {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        put(out, tag, self.as_bytes());
    }

    fn parse(value: &[u8]) -> Result<String, Malformed> {
        text(value).map(str::to_owned)
    }
}

impl Scalar for Bytes {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        put(out, tag, self);
    }

    fn parse(value: &[u8]) -> Result<Bytes, Malformed> {
        Ok(Bytes::copy_from_slice(value))
    }
}

/// Sixteen random bytes that prove who a client is. `Debug` does not show them.
#[derive(Clone, Copy, Default, Eq)]
pub struct Secret(pub [u8; 16]);

impl PartialEq for Secret {
    /// One wide comparison, so that its time does not tell how many bytes matched.
    fn eq(&self, other: &Secret) -> bool {
        std::hint::black_box(u128::from_ne_bytes(self.0) ^ u128::from_ne_bytes(other.0)) == 0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Scalar for Secret {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        put(out, tag, &self.0);
    }

    fn parse(value: &[u8]) -> Result<Secret, Malformed> {
        value.try_into().map(Secret).map_err(|_| Malformed("a secret is not 16 bytes"))
    }
}

/// Text that `Debug` does not show.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Password(pub String);

impl std::fmt::Debug for Password {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Password(..)")
    }
}

impl Scalar for Password {
    fn put(&self, tag: u8, out: &mut Vec<u8>) {
        self.0.put(tag, out);
    }

    fn parse(value: &[u8]) -> Result<Password, Malformed> {
        String::parse(value).map(Password)
    }
}

/// A member of a structure: a scalar that is left out at its default, an option, or a list.
pub trait Member: Default {
    fn write(&self, tag: u8, out: &mut Vec<u8>);
    fn read(&mut self, value: &[u8]) -> Result<(), Malformed>;
}

impl<T: Scalar + Default + PartialEq> Member for T {
    fn write(&self, tag: u8, out: &mut Vec<u8>) {
        if *self != T::default() {
            self.put(tag, out);
        }
    }

    fn read(&mut self, value: &[u8]) -> Result<(), Malformed> {
        *self = T::parse(value)?;
        Ok(())
    }
}

impl<T: Scalar> Member for Option<T> {
    fn write(&self, tag: u8, out: &mut Vec<u8>) {
        if let Some(value) = self {
            value.put(tag, out);
        }
    }

    fn read(&mut self, value: &[u8]) -> Result<(), Malformed> {
        *self = Some(T::parse(value)?);
        Ok(())
    }
}

impl<T: Scalar> Member for Vec<T> {
    fn write(&self, tag: u8, out: &mut Vec<u8>) {
        self.iter().for_each(|item| item.put(tag, out));
    }

    fn read(&mut self, value: &[u8]) -> Result<(), Malformed> {
        self.push(T::parse(value)?);
        Ok(())
    }
}

/// A structure written as a sequence of fields.
pub trait Fields: Sized {
    fn write_fields(&self, out: &mut Vec<u8>);
    fn read_fields(input: &[u8]) -> Result<Self, Malformed>;
}

impl<T: Fields> Fields for Box<T> {
    fn write_fields(&self, out: &mut Vec<u8>) {
        T::write_fields(self, out);
    }

    fn read_fields(input: &[u8]) -> Result<Box<T>, Malformed> {
        T::read_fields(input).map(Box::new)
    }
}
