//! The mapping from other layers' errors to NFS statuses.

use fileset::name_service::Unavailable;
use fileset::{Error, Name, NameError};
use nfs4_proto::Status;

pub(crate) type Result<T> = std::result::Result<T, Status>;

pub(crate) trait OrStatus<T> {
    fn or_status(self) -> Result<T>;
}

impl<T> OrStatus<T> for fileset::Result<T> {
    fn or_status(self) -> Result<T> {
        self.map_err(of_store_error)
    }
}

/// Without a user's groups, an entry that denies one of them would be missed. So the client waits.
impl<T> OrStatus<T> for std::result::Result<T, Unavailable> {
    fn or_status(self) -> Result<T> {
        self.map_err(|_| Status::Delay)
    }
}

fn of_store_error(error: Error) -> Status {
    match error {
        Error::Stale => Status::Stale,
        Error::NotFound => Status::Noent,
        Error::Exists => Status::Exist,
        Error::NotDirectory => Status::Notdir,
        Error::IsDirectory => Status::Isdir,
        Error::NotEmpty => Status::Notempty,
        Error::Access => Status::Access,
        Error::NotPermitted => Status::Perm,
        Error::ReadOnly => Status::Rofs,
        Error::NoSpace => Status::Nospc,
        Error::Quota => Status::Dquot,
        Error::TooLarge => Status::Fbig,
        Error::TooManyLinks => Status::Mlink,
        Error::NameTooLong => Status::Nametoolong,
        Error::CrossDevice => Status::Xdev,
        Error::Invalid => Status::Inval,
        Error::Unsupported => Status::Notsupp,
        Error::NoXattr => Status::Noxattr,
        Error::XattrTooLarge => Status::Xattr2big,
        Error::Busy | Error::NameChanged => Status::Delay,
        Error::FileOpen => Status::FileOpen,
        Error::Io(cause) => {
            tracing::error!("storage failed: {cause}");
            Status::Io
        }
    }
}

/// Names are bytes: RFC 7530 (12.7) lets a server accept those that are not UTF-8.
pub(crate) fn name(component: &[u8]) -> Result<Name> {
    Name::new(component).map_err(|error| match error {
        NameError::Empty => Status::Inval,
        NameError::TooLong => Status::Nametoolong,
        NameError::Dots | NameError::Separator => Status::Badname,
    })
}

/// Replaces a status that the minor version does not have.
pub(crate) fn for_minor_version(status: Status, minor_version: u32) -> Status {
    match (status, minor_version) {
        (Status::WrongType, 0) => Status::Inval,
        (Status::RepTooBig | Status::TooManyOps, 0) => Status::Resource,
        (Status::Resource, 1..) => Status::Nospc,
        _ => status,
    }
}

/// `Err(status)` unless the condition holds.
pub(crate) fn require(condition: bool, status: Status) -> Result<()> {
    if condition { Ok(()) } else { Err(status) }
}
