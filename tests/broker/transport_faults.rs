//! How the broker fares when connections misbehave.
