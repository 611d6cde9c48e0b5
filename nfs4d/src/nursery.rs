//! Directories in which `mkdir` makes a fileset.

use std::net::IpAddr;
use std::sync::Arc;

use fileset::{Body, FilesetId, Name, NewObject, Protection};
use nfs4_proto::{ChangeInfo, Status};

use crate::Rules;
use crate::attrs::Wanted;
use crate::caller::right_to_add;
use crate::junction::covered_id;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::status::{Result, require};

pub trait Nursery: Send + Sync {
    /// Those that the new filesets will have. The directory's own admit more clients, to let them pass.
    fn rules(&self) -> Arc<Rules>;

    /// Makes a fileset with that root, and mounts it at the name. It may block for some seconds.
    fn bear(
        &self,
        name: &Name,
        root: &NewObject,
        client: IpAddr,
    ) -> std::result::Result<FilesetId, Stillbirth>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stillbirth {
    Exists,
    BadName,
    TooMany,
    /// It may yet be made. Asking again does no harm.
    Later,
    Failed,
}

impl Request<'_> {
    /// Gives the new fileset's root, wherever that is.
    pub(crate) fn make_fileset(
        &self,
        (dir, nursery): (&Node, &dyn Nursery),
        name: &Name,
        wanted: &Wanted,
    ) -> Result<(Node, ChangeInfo)> {
        require(matches!(dir.find(name)?, Found::Nothing), Status::Exist)?;
        let caller = self.caller_under(&nursery.rules())?;
        require(!caller.read_only, Status::Rofs)?;
        caller.check(&dir.guarded()?, right_to_add(true))?;
        let mut root = caller.new_object(dir.attrs()?, Body::Directory, wanted)?;
        match root.protection {
            Protection::Acl(_) => return Err(Status::Attrnotsupp),
            Protection::Inherited { umask } => root.mode &= !umask,
            Protection::Mode => {}
        }
        let id = nursery.bear(name, &root, self.peer.ip()).map_err(|cause| match cause {
            Stillbirth::Exists => Status::Exist,
            Stillbirth::BadName => Status::Inval,
            Stillbirth::TooMany => Status::Dquot,
            Stillbirth::Later => Status::Delay,
            Stillbirth::Failed => Status::Io,
        })?;
        let mut node = self.enter_root(id)?;
        node.covered = Some(covered_id(dir.object, name));
        let now = self.enter(self.fileset(dir.fileset.id)?, dir.object)?;
        Ok((node, ChangeInfo { atomic: false, before: dir.change()?, after: now.change()? }))
    }
}
