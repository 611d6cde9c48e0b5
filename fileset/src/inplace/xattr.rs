//! Extended attributes. Only the `user.` namespace can be reached, and the ACL read.

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};

use super::Export;
use crate::acl::Acl;
use crate::{ChangeSpan, Error, ObjectRef, Result, XattrMode};

const PREFIX: &[u8] = b"user.";
/// The kernel's limits: on a prefixed key, and on a value or a list of keys.
const KEY_BYTES_MAX: usize = 255;
pub(super) const VALUE_BYTES_MAX: usize = 65_536;

impl Export {
    pub(super) fn xattr(&self, object: ObjectRef, key: &[u8]) -> Result<Vec<u8>> {
        let node = self.resolve(object)?;
        if key == Acl::KEY {
            return self.acl_of(&node)?.map(|acl| acl.to_stored()).ok_or(Error::NoXattr);
        }
        let mut value = Vec::with_capacity(VALUE_BYTES_MAX);
        fs::getxattr(node.proc_path(), prefixed(key)?, spare_capacity(&mut value))?;
        value.shrink_to_fit();
        Ok(value)
    }

    pub(super) fn xattr_keys(&self, object: ObjectRef) -> Result<Vec<Vec<u8>>> {
        let node = self.resolve(object)?;
        let mut list = Vec::with_capacity(VALUE_BYTES_MAX);
        let acl = self.acl_of(&node)?.map(|_| Acl::KEY);
        let listed = fs::listxattr(node.proc_path(), spare_capacity(&mut list));
        if acl.is_none() || listed != Err(rustix::io::Errno::OPNOTSUPP) {
            listed?;
        }
        let keys = list.split(|&byte| byte == 0).filter_map(|key| key.strip_prefix(PREFIX));
        Ok(keys.chain(acl).map(Vec::from).collect())
    }

    pub(super) fn set_xattr(
        &self,
        object: ObjectRef,
        key: &[u8],
        value: &[u8],
        mode: XattrMode,
    ) -> Result<ChangeSpan> {
        let flags = match mode {
            XattrMode::Either => XattrFlags::empty(),
            XattrMode::Create => XattrFlags::CREATE,
            XattrMode::Replace => XattrFlags::REPLACE,
        };
        self.alter_xattrs(object, |path| Ok(fs::setxattr(path, prefixed(key)?, value, flags)?))
    }

    pub(super) fn remove_xattr(&self, object: ObjectRef, key: &[u8]) -> Result<ChangeSpan> {
        self.alter_xattrs(object, |path| Ok(fs::removexattr(path, prefixed(key)?)?))
    }

    fn alter_xattrs(
        &self,
        object: ObjectRef,
        work: impl FnOnce(String) -> Result<()>,
    ) -> Result<ChangeSpan> {
        let node = self.resolve(object)?;
        let (saver, before) = (self.saver(&node)?, self.attrs_of(&node)?.change);
        work(node.proc_path())?;
        let span = self.span(&node, before)?;
        saver.save()?;
        Ok(span)
    }
}

fn prefixed(key: &[u8]) -> Result<Vec<u8>> {
    match key.len() {
        0 => Err(Error::Invalid),
        length if PREFIX.len() + length > KEY_BYTES_MAX => Err(Error::NameTooLong),
        _ => Ok([PREFIX, key].concat()),
    }
}
