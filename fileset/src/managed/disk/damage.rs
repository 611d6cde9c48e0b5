//! Telling damaged metadata from other failures, and remembering that a family has some.

use parking_lot::Mutex;

use crate::{Error, Result};

/// To a client all I/O errors are alike, so only the start of the message tells this kind apart.
const PREFIX: &str = "damaged metadata: ";

/// The error for metadata that is not as it was written.
pub(crate) fn damaged(what: impl std::fmt::Display) -> Error {
    Error::Io(format!("{PREFIX}{what}"))
}

pub(crate) fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Io(message) if message.starts_with(PREFIX))
}

/// What has been found wrong with a family's metadata. It lasts while the family is closed.
#[derive(Default)]
pub(crate) struct Damage(Mutex<Found>);

#[derive(Default)]
struct Found {
    first: Option<Error>,
    count: u64,
}

impl Damage {
    /// Remembers the error if it was made by [`damaged`].
    pub(crate) fn note(&self, error: &Error) {
        if is_damage(error) {
            let mut found = self.0.lock();
            found.count += 1;
            if found.first.is_none() {
                found.first = Some(error.clone());
                tracing::error!("{error}");
            }
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.0.lock().first.clone().map_or(Ok(()), Err)
    }

    /// How often damage has been met.
    pub(crate) fn count(&self) -> u64 {
        self.0.lock().count
    }

    /// Ends a check of all the metadata that began at `count`. Unless damage has been met since,
    /// it has been repaired, and is forgotten.
    pub(crate) fn conclude(&self, count: u64) -> Result<()> {
        let mut found = self.0.lock();
        if found.count == count {
            found.first = None;
        }
        found.first.clone().map_or(Ok(()), Err)
    }
}
