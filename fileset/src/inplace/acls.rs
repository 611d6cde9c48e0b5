//! The ACLs that the directory's own file system has. They are honoured and copied, and never changed.

use rustix::buffer::spare_capacity;
use rustix::fs;
use rustix::io::Errno;

use super::Export;
use super::backing::FsType;
use super::tree::Node;
use super::xattr::VALUE_BYTES_MAX;
use crate::acl::{Acl, Flaw, Imported, Names, PosixAcl};
use crate::{Error, Kind, ObjectRef, Result};

impl Export {
    pub(super) fn acl_of(&self, node: &Node) -> Result<Option<Acl>> {
        if let Some(Imported { acl, unknown_name }) = self.nfs4_acl_of(node)? {
            let is_implied =
                unknown_name.is_none() && acl.is_like_mode(node.attrs.mode, node.is_dir());
            return Ok((!is_implied).then_some(acl));
        }
        let parse = |value: Option<Vec<u8>>| {
            value
                .map(|it| PosixAcl::from_xattr(&it).map_err(|flaw| unusable(node, flaw)))
                .transpose()
        };
        match (parse(attribute(node, "system.posix_acl_access")?)?, parse(default_of(node)?)?) {
            (None, None) => Ok(None),
            (access, default) => {
                let both = (access.as_ref(), default.as_ref());
                let acl = Acl::from_posix(both, node.attrs.mode, node.is_dir());
                acl.map(Some).map_err(|flaw| unusable(node, flaw))
            }
        }
    }

    /// An ACL with an unknown name can be enforced safely, but a copy would lose that entry for good.
    pub(super) fn check_acl_can_be_copied(&self, object: ObjectRef) -> Result<()> {
        if self.backing.fs_type != FsType::NFS {
            return Ok(());
        }
        match self.nfs4_acl_of(&self.resolve(object)?)?.and_then(|it| it.unknown_name) {
            Some(name) => Err(Error::Io(format!(
                "its ACL names {name:?}, which this server does not know; add that to its name \
                 service, set the Domain in its /etc/idmapd.conf, or remove the entry"
            ))),
            None => Ok(()),
        }
    }

    fn nfs4_acl_of(&self, node: &Node) -> Result<Option<Imported>> {
        if self.backing.fs_type != FsType::NFS {
            return Ok(None);
        }
        let Some(value) = attribute(node, "system.nfs4_acl")? else { return Ok(None) };
        let mut names = Names::default();
        let acl = Acl::from_foreign(&value, &mut names).map_err(|flaw| unusable(node, flaw))?;
        names.finish(acl).map(Some).map_err(|_| Error::Busy)
    }
}

fn unusable(node: &Node, flaw: Flaw) -> Error {
    Error::Io(format!("the ACL of inode {} {flaw}", node.id().0))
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
