//! What can go wrong for the program that runs a broker.

use std::io;

/// Why a broker could not start, stop or do what its owner asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or the configuration file is wrong. The text names the key and the line.
    #[error("{text}")]
    #[non_exhaustive]
    Config {
        /// The cause, for people.
        text: String,
    },
    /// The address could not be listened on.
    #[error("cannot listen on {address}: {cause}; stop what holds it, or choose another address")]
    #[non_exhaustive]
    Listen {
        /// The address as it was given.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The system refused a thread, a descriptor or the like.
    #[error("the system refused a resource: {0}")]
    System(io::Error),
    /// The data directory cannot be used. The text gives the cause and the remedy.
    #[error("{text}")]
    #[non_exhaustive]
    Store {
        /// The cause, for people.
        text: String,
    },
    /// One of the broker's threads ended early. This is a bug.
    #[error("the broker's thread {0} failed")]
    Thread(String),
}

impl Error {
    pub(crate) fn config(text: String) -> Error {
        Error::Config { text }
    }

    pub(crate) fn store(text: String) -> Error {
        Error::Store { text }
    }
}

// By hand, since a derived one would give the cause twice: in the text, and as the source.
impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Error {
        Error::System(cause)
    }
}
