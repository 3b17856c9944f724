//! How the broker fares when connections misbehave.

mod bad_input;
mod configuration;
mod liveness;
mod memory;
#[cfg(target_os = "linux")]
mod process;
mod readiness;
#[cfg(target_os = "linux")]
mod resources;
