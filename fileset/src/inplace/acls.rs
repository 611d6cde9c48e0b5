//! The ACLs that the directory's own file system has. They are honoured and copied, and never changed.

use rustix::buffer::spare_capacity;
use rustix::fs;
use rustix::io::Errno;

use super::Export;
use super::backing::FsType;
use super::tree::Node;
use super::xattr::VALUE_BYTES_MAX;
use crate::acl::Acl;
use crate::{Error, Kind, Result};

impl Export {
    pub(super) fn acl_of(&self, node: &Node) -> Result<Option<Acl>> {
        let unusable =
            |flaw| Error::Io(format!("cannot use the ACL of inode {}: {flaw:?}", node.id().0));
        if self.backing.fs_type == FsType::NFS
            && let Some(value) = attribute(node, "system.nfs4_acl")?
        {
            return Ok(Some(Acl::from_foreign(&value).map_err(unusable)?)
                .filter(|it| !it.is_like_mode(node.attrs.mode)));
        }
        match (attribute(node, "system.posix_acl_access")?, default_of(node)?) {
            (None, None) => Ok(None),
            (access, default) => {
                let both = (access.as_deref(), default.as_deref());
                Acl::from_posix(both, node.attrs.mode, node.is_dir()).map(Some).map_err(unusable)
            }
        }
    }
}

/// What the kernel gives to new objects in a directory.
pub(super) fn default_of(node: &Node) -> Result<Option<Vec<u8>>> {
    if node.is_dir() { attribute(node, "system.posix_acl_default") } else { Ok(None) }
}

fn attribute(node: &Node, name: &str) -> Result<Option<Vec<u8>>> {
    if node.attrs.kind == Kind::Symlink {
        return Ok(None);
    }
    // The kernel clears as much room as it is offered.
    for room_bytes in [1024, VALUE_BYTES_MAX] {
        let mut value = Vec::with_capacity(room_bytes);
        match fs::getxattr(node.proc_path(), name, spare_capacity(&mut value)) {
            Err(Errno::NODATA | Errno::OPNOTSUPP) => return Ok(None),
            Err(Errno::RANGE) => {}
            result => return Ok(result.map(|_| Some(value))?),
        }
    }
    Err(Error::XattrTooLarge)
}
