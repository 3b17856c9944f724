//! The numbers at the start of each body, and the check on them.

use anyhow::{Context, Result, bail, ensure};

pub(crate) const STAMP_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) publisher: u32,
    /// Counts a publisher's messages in one lane, and wraps.
    pub(crate) number: u32,
    /// Since the start of the run, or 0 if this message is not timed.
    pub(crate) sent_ns: u64,
}

impl Stamp {
    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; STAMP_BYTES] {
        let ids = u128::from(self.publisher) << 96 | u128::from(self.number) << 64;
        (ids | u128::from(self.sent_ns)).to_le_bytes()
    }

    #[inline]
    fn read(body: &[u8]) -> Option<Stamp> {
        let all = u128::from_le_bytes(*body.first_chunk()?);
        Some(Stamp {
            publisher: (all >> 96) as u32,
            number: (all >> 64) as u32,
            sent_ns: all as u64,
        })
    }
}

/// What one subscriber expects next from each publisher.
pub(crate) struct Checker {
    next: Vec<u32>,
    body_bytes: usize,
}

impl Checker {
    pub(crate) fn new(publishers: usize, body_bytes: usize) -> Checker {
        Checker { next: vec![0; publishers], body_bytes }
    }

    #[inline]
    pub(crate) fn check(&mut self, body: &[u8]) -> Result<Stamp> {
        ensure!(body.len() == self.body_bytes, "a body of {} bytes arrived", body.len());
        let stamp = Stamp::read(body).context("a message has no number")?;
        let Stamp { publisher, number, .. } = stamp;
        let next = self.next.get_mut(publisher as usize).context("a message is not of this run")?;
        if number != *next {
            let fault = if (number.wrapping_sub(*next) as i32) > 0 { "lost" } else { "repeated" };
            bail!(
                "a message was {fault} or out of order: publisher {publisher}'s {number} came in place of its {next}"
            );
        }
        *next = next.wrapping_add(1);
        Ok(stamp)
    }
}
