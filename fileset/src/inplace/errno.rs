//! What the kernel's errors mean to a store's caller.

use rustix::io::Errno;

use crate::Error;

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::STALE => Self::Stale,
            Errno::NOENT => Self::NotFound,
            Errno::EXIST => Self::Exists,
            Errno::NOTDIR => Self::NotDirectory,
            Errno::ISDIR => Self::IsDirectory,
            Errno::NOTEMPTY => Self::NotEmpty,
            // Neither a running program nor a mount point can be expected to go away soon.
            Errno::ACCESS | Errno::TXTBSY | Errno::BUSY => Self::Access,
            Errno::PERM => Self::NotPermitted,
            Errno::ROFS => Self::ReadOnly,
            Errno::NOSPC => Self::NoSpace,
            Errno::DQUOT => Self::Quota,
            Errno::FBIG => Self::TooLarge,
            Errno::MLINK => Self::TooManyLinks,
            Errno::NAMETOOLONG => Self::NameTooLong,
            Errno::XDEV => Self::CrossDevice,
            Errno::INVAL | Errno::ILSEQ => Self::Invalid,
            Errno::OPNOTSUPP | Errno::NOSYS | Errno::NOTTY => Self::Unsupported,
            Errno::NODATA => Self::NoXattr,
            Errno::TOOBIG | Errno::RANGE => Self::XattrTooLarge,
            // EAGAIN: a local process has a lease on the file, and has been told to give it up.
            Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::AGAIN | Errno::INTR => Self::Busy,
            other => Self::Io(other.to_string()),
        }
    }
}

/// For a failure that follows a change: [`Error::Busy`] would promise that there was none.
pub(super) fn after_change(errno: Errno) -> Error {
    match errno.into() {
        error @ (Error::NoSpace | Error::Quota) => error,
        _ => Error::Io(errno.to_string()),
    }
}
