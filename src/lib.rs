//! The niobus broker.
