//! Joining a thread that has a result.

use std::thread::ScopedJoinHandle;

use anyhow::{Result, anyhow};

pub(crate) fn join<T>(thread: ScopedJoinHandle<'_, T>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread panicked"))
}
