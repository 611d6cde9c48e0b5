//! Why a store refused or failed.

use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    #[error("the object no longer exists")]
    Stale,
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is in use")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("permission denied")]
    Access,
    #[error("operation not permitted")]
    NotPermitted,
    #[error("the fileset is read-only")]
    ReadOnly,
    #[error("no space is left")]
    NoSpace,
    #[error("the quota is used up")]
    Quota,
    #[error("the file would be too large")]
    TooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the objects are on different file systems")]
    CrossDevice,
    #[error("invalid argument")]
    Invalid,
    #[error("the backing file system cannot do this")]
    Unsupported,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the extended attribute is too large")]
    XattrTooLarge,
    /// Nothing was changed, and the same call is expected to work later.
    #[error("the store is busy")]
    Busy,
    #[error("{0}")]
    Io(String),
    /// Nothing was changed, because a name does not lead to what was [`Expected`](crate::Expected).
    #[error("the name has been given to another object")]
    NameChanged,
    /// Nothing was changed, because the file is open and would be lost with its name.
    #[error("too many removed files are open")]
    FileOpen,
}
