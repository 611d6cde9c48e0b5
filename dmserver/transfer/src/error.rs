//! Why a transfer stopped.

use fileset::managed::StorageError;

pub(crate) type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Make a new [`Sender`](crate::Sender) and run it again: it resumes.
    #[error("the transfer was interrupted: {0}")]
    Cut(String),
    #[error("the transfer was cancelled")]
    Cancelled,
    /// With the path of one such file, from the fileset's root.
    #[error("something writes directly to the directory, for example to {0}: stop it first")]
    DirectWrites(String),
    #[error("{0}")]
    Failed(String),
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<fileset::Error> for Error {
    fn from(error: fileset::Error) -> Self {
        Self::Failed(format!("cannot read the source: {error}"))
    }
}
