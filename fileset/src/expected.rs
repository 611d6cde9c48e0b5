//! What a name must lead to for a change to go ahead.

use serde::{Deserialize, Serialize};

use crate::acl::Acl;
use crate::{Error, Kind, Name, ObjectRef, Result, Store};

/// The entries for which a caller's checks hold. The wider it is, the less often a name that others
/// keep replacing makes the caller check again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expected {
    Anything,
    /// Nothing, or anything but a directory.
    NoDirectory,
    /// Nothing, or anything that is not a directory and has no ACL.
    NoDirectoryOrAcl,
    Object(ObjectRef),
    Nothing,
}

impl Expected {
    /// Fails with [`Error::NameChanged`] if the name leads to something else.
    pub fn check(self, store: &dyn Store, dir: ObjectRef, name: &Name) -> Result<()> {
        let entry = match store.lookup(dir, name) {
            Err(Error::NotFound) => None,
            found => Some(found?),
        };
        let is_met = match (self, entry) {
            (Self::Object(object), entry) => entry.is_some_and(|it| it.object == object),
            (Self::Anything, _) | (_, None) => true,
            (Self::Nothing, Some(_)) => false,
            (_, Some(entry)) if entry.kind == Kind::Directory => false,
            (Self::NoDirectory, Some(_)) => true,
            (Self::NoDirectoryOrAcl, Some(entry)) => match store.xattr(entry.object, Acl::KEY) {
                Err(Error::NoXattr | Error::Unsupported) => true,
                acl => acl.map(|_| false)?,
            },
        };
        if is_met { Ok(()) } else { Err(Error::NameChanged) }
    }
}
