//! The store against a disk that fails, fills up and loses power, and against a real one.

mod damage;
mod disk;
mod duplicates;
mod durables;
mod power;
mod real;
mod rig;
mod space;
