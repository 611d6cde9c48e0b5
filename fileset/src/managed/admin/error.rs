//! Why an administrative step failed.

use crate::{Error, FilesetId};

pub(super) type Outcome<T = ()> = Result<T, Cause>;
pub(super) type Done = Result<(), StorageError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot {action}: {cause}")]
pub struct StorageError {
    pub action: String,
    pub cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("this server does not hold {0}")]
    Missing(FilesetId),
    /// Names of files, on both sides of the boundary, from the fileset's root.
    #[error("hard links would cross the boundary: {}", .0.join(", "))]
    HardLinks(Vec<String>),
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Store(#[from] Error),
}

pub(super) trait Doing<T> {
    fn doing(self, action: impl FnOnce() -> String) -> Result<T, StorageError>;
}

impl<T, E: Into<Cause>> Doing<T> for Result<T, E> {
    fn doing(self, action: impl FnOnce() -> String) -> Result<T, StorageError> {
        self.map_err(|cause| StorageError { action: action(), cause: cause.into() })
    }
}
