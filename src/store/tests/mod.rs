//! The store against a disk that fails, fills up and loses power, and against a real one.

#![cfg_attr(not(test), expect(dead_code, reason = "the fuzzer uses a part of the rig"))]

#[cfg(test)]
mod damage;
mod disk;
#[cfg(test)]
mod duplicates;
#[cfg(test)]
mod durables;
#[cfg(test)]
mod power;
#[cfg(test)]
mod real;
pub(crate) mod recovery;
mod rig;
#[cfg(test)]
mod space;
mod tamper;
