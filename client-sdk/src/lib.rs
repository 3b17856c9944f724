//! The niobus client.
