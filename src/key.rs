//! A key or topic in a table. A short one lies in place, which saves a look-up a cache miss.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

const INLINE_BYTES_MAX: usize = 22;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    Inline(u8, [u8; INLINE_BYTES_MAX]),
    Boxed(Box<[u8]>),
}

impl Key {
    pub(crate) fn new(key: &[u8]) -> Key {
        let mut bytes = [0; INLINE_BYTES_MAX];
        match bytes.get_mut(..key.len()) {
            Some(front) => front.copy_from_slice(key),
            None => return Key::Boxed(key.into()),
        }
        Key::Inline(key.len() as u8, bytes)
    }

    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match self {
            Key::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Key::Boxed(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Key {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}
