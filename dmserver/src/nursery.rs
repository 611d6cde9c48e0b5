//! Takes a client's `mkdir` in a marked directory to whoever decides.

use std::net::IpAddr;
use std::sync::Arc;

use fileset::{FilesetId, Name, NewObject};
use names::CellPath;
use nfs4d::{Rules, Stillbirth};

use crate::Member;
use crate::reporter::Running;

/// A client's wish for a fileset.
pub struct Birth {
    pub dir: CellPath,
    pub name: Name,
    pub client: IpAddr,
    /// Of its root.
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
}

pub(crate) struct Nursery {
    pub running: Running,
    pub member: Arc<Member>,
    pub dir: CellPath,
    pub rules: Arc<Rules>,
}

impl nfs4d::Nursery for Nursery {
    fn rules(&self) -> Arc<Rules> {
        self.rules.clone()
    }

    fn bear(&self, name: &Name, root: &NewObject, client: IpAddr) -> Result<FilesetId, Stillbirth> {
        // The database has paths as text.
        let path = self.dir.join(std::slice::from_ref(name));
        if path.to_string().parse::<CellPath>().ok() != Some(path) {
            return Err(Stillbirth::BadName);
        }
        let NewObject { uid, gid, mode, .. } = *root;
        let birth = Birth { dir: self.dir.clone(), name: name.clone(), client, uid, gid, mode };
        self.running.get().ok_or(Stillbirth::Later)?.1.bear(&self.member, &birth)
    }
}
