//! The user behind a request, and what POSIX lets that user do.

use fileset::{AttrChanges, Attrs, Body, Kind, NewObject, SetTime};
use nfs4_proto::Status;
use onc_rpc::Credential;

use crate::Rule;
use crate::status::{Result, require};

pub(crate) const READ: u32 = 0o4;
pub(crate) const WRITE: u32 = 0o2;
pub(crate) const EXECUTE: u32 = 0o1;

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP_EXECUTE: u32 = 0o010;
const ANY_EXECUTE: u32 = 0o111;

/// A credential after a rule's squashing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Caller {
    pub uid: u32,
    gid: u32,
    groups: Vec<u32>,
    pub read_only: bool,
}

impl Caller {
    pub(crate) fn new(credential: &Credential, rule: &Rule) -> Self {
        let (read_only, anon_uid, anon_gid) = (rule.read_only, rule.anon_uid, rule.anon_gid);
        // The largest id would mean "unchanged" to chown(2), and leave new files to the daemon.
        let squash =
            |id, anon| if id == u32::MAX || id == 0 && rule.root_squash { anon } else { id };
        match credential {
            Credential::Sys(sys) if !rule.all_squash => Self {
                uid: squash(sys.uid, anon_uid),
                gid: squash(sys.gid, anon_gid),
                groups: sys.groups.iter().map(|&gid| squash(gid, anon_gid)).collect(),
                read_only,
            },
            _ => Self { uid: anon_uid, gid: anon_gid, groups: Vec::new(), read_only },
        }
    }

    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0
    }

    pub(crate) fn owns(&self, attrs: &Attrs) -> bool {
        self.is_root() || self.uid == attrs.uid
    }

    fn is_member(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// `wanted` is a sum of [`READ`], [`WRITE`] and [`EXECUTE`].
    pub(crate) fn may(&self, attrs: &Attrs, wanted: u32) -> bool {
        let granted = if self.is_root() {
            let executable = attrs.kind == Kind::Directory || attrs.mode & ANY_EXECUTE != 0;
            READ | WRITE | if executable { EXECUTE } else { 0 }
        } else if self.uid == attrs.uid {
            attrs.mode >> 6
        } else if self.is_member(attrs.gid) {
            attrs.mode >> 3
        } else {
            attrs.mode
        };
        granted & wanted == wanted
    }

    pub(crate) fn check(&self, attrs: &Attrs, wanted: u32) -> Result<()> {
        require(self.may(attrs, wanted), Status::Access)
    }

    /// As [`Caller::check`] for a file's data. To run a program, a client has to read it.
    pub(crate) fn check_data(&self, file: &Attrs, wanted: u32) -> Result<()> {
        let wanted = if self.may(file, EXECUTE) { wanted & !READ } else { wanted };
        self.check(file, wanted)
    }

    /// For a file that the client may have opened before its mode changed. The owner loses nothing
    /// by the exception, being free to change the mode back.
    pub(crate) fn check_open_data(&self, file: &Attrs, wanted: u32) -> Result<()> {
        if self.owns(file) { Ok(()) } else { self.check_data(file, wanted) }
    }

    /// In a sticky directory, a name is removed only by its owner or the directory's.
    pub(crate) fn check_unlink(&self, dir: &Attrs, entry: &Attrs) -> Result<()> {
        self.check(dir, WRITE | EXECUTE)?;
        require(dir.mode & STICKY == 0 || self.owns(dir) || self.owns(entry), Status::Perm)
    }

    /// As xattr(7) has it for the `user.` namespace.
    pub(crate) fn check_set_xattr(&self, attrs: &Attrs) -> Result<()> {
        let sticky_dir = attrs.kind == Kind::Directory && attrs.mode & STICKY != 0;
        require(matches!(attrs.kind, Kind::File | Kind::Directory), Status::Perm)?;
        require(!sticky_dir || self.owns(attrs), Status::Perm)?;
        self.check(attrs, WRITE)
    }

    /// The mode that a file must be given before this caller changes its data, if another.
    pub(crate) fn mode_before_write(&self, file: &Attrs) -> Option<u32> {
        if self.is_root() { None } else { self.mode_without_set_ids(file) }
    }

    fn mode_without_set_ids(&self, attrs: &Attrs) -> Option<u32> {
        let keeps_gid = attrs.mode & GROUP_EXECUTE == 0 && self.may_set_gid(attrs.gid);
        let mode = attrs.mode & !(SET_UID | if keeps_gid { 0 } else { SET_GID });
        (attrs.kind != Kind::Directory && mode != attrs.mode).then_some(mode)
    }

    fn may_set_gid(&self, gid: u32) -> bool {
        self.is_root() || self.is_member(gid)
    }

    /// Checks all but the size, which depends on the opens, and adds what POSIX does to the set-id bits.
    pub(crate) fn vet_changes(
        &self,
        attrs: &Attrs,
        mut changes: AttrChanges,
    ) -> Result<AttrChanges> {
        self.check_ownership(attrs, &changes)?;
        self.check_times(attrs, &changes)?;
        if let Some(mode) = &mut changes.mode {
            require(self.owns(attrs), Status::Perm)?;
            if !self.may_set_gid(changes.gid.unwrap_or(attrs.gid)) {
                *mode &= !SET_GID;
            }
        } else if changes.uid.is_some() || changes.gid.is_some() {
            changes.mode = self.mode_without_set_ids(attrs);
        }
        if attrs.kind == Kind::Symlink {
            changes.mode = None;
        }
        Ok(changes)
    }

    fn check_ownership(&self, attrs: &Attrs, changes: &AttrChanges) -> Result<()> {
        let owns = self.owns(attrs);
        let uid_allowed = changes.uid.is_none_or(|uid| owns && uid == attrs.uid);
        let gid_allowed =
            changes.gid.is_none_or(|gid| owns && (gid == attrs.gid || self.is_member(gid)));
        require(self.is_root() || uid_allowed && gid_allowed, Status::Perm)
    }

    fn check_times(&self, attrs: &Attrs, changes: &AttrChanges) -> Result<()> {
        match [changes.accessed, changes.modified] {
            _ if self.owns(attrs) => Ok(()),
            [None, None] => Ok(()),
            [Some(SetTime::To(_)), _] | [_, Some(SetTime::To(_))] => Err(Status::Perm),
            // Whoever may truncate a file may also stamp it.
            [None, Some(SetTime::Now)] if changes.size_bytes.is_some() => Ok(()),
            _ => self.check(attrs, WRITE),
        }
    }

    /// What this caller makes in `dir` when it asks for `wanted`.
    pub(crate) fn new_object(
        &self,
        dir: &Attrs,
        body: Body,
        wanted: &AttrChanges,
    ) -> Result<NewObject> {
        let is_device = matches!(body, Body::BlockDevice(_) | Body::CharDevice(_));
        let inherited = (dir.mode & SET_GID != 0).then_some(dir.gid);
        let uid = wanted.uid.unwrap_or(self.uid);
        let gid = wanted.gid.or(inherited).unwrap_or(self.gid);
        let own = uid == self.uid && (self.is_member(gid) || Some(gid) == inherited);
        require(self.is_root() || own && !is_device, Status::Perm)?;
        let mode = match body {
            Body::Symlink(_) => 0o777,
            Body::Directory => wanted.mode.unwrap_or(0o700) | inherited.map_or(0, |_| SET_GID),
            _ if self.may_set_gid(gid) => wanted.mode.unwrap_or(0o600),
            _ => wanted.mode.unwrap_or(0o600) & !SET_GID,
        };
        Ok(NewObject { body, mode, uid, gid, accessed: wanted.accessed, modified: wanted.modified })
    }
}

#[cfg(test)]
mod tests {
    use fileset::{ObjectSpace, Skeleton, Store, Timestamp};
    use onc_rpc::SysCredential;

    use super::*;

    fn caller(uid: u32, options: &str) -> Caller {
        let sys = SysCredential { uid, gid: uid, groups: vec![20, 0], machine: Vec::new() };
        Caller::new(&Credential::Sys(sys), &format!("::1({options})").parse().unwrap())
    }

    fn object(kind: Kind, mode: u32, uid: u32, gid: u32) -> Attrs {
        let store = Skeleton::new(ObjectSpace(0), Timestamp::default());
        Attrs { kind, mode, uid, gid, ..store.attrs(store.root()).unwrap() }
    }

    #[test]
    fn squashing_covers_groups_too() {
        assert_eq!((caller(0, "").uid, caller(7, "").groups), (65534, vec![20, 65534]));
        assert!(caller(0, "no_root_squash").is_root());
        assert_eq!(caller(u32::MAX, "no_root_squash").uid, 65534);
        let squashed = caller(7, "all_squash,anonuid=3,anongid=4");
        assert_eq!((squashed.uid, squashed.gid, squashed.groups), (3, 4, vec![]));
    }

    #[test]
    fn only_the_nearest_class_counts() {
        assert!(!caller(7, "").may(&object(Kind::File, 0o077, 7, 20), READ));
        assert!(!caller(7, "").may(&object(Kind::File, 0o707, 8, 20), READ));
        assert!(caller(7, "").may(&object(Kind::File, 0o060, 8, 20), READ | WRITE));
        assert!(!caller(0, "no_root_squash").may(&object(Kind::File, 0o666, 8, 20), EXECUTE));
    }

    #[test]
    fn set_ids_are_not_lent_to_strangers() {
        let user = caller(7, "");
        assert_eq!(user.mode_before_write(&object(Kind::File, 0o6777, 8, 20)), Some(0o777));
        let chmod = AttrChanges { mode: Some(0o2755), ..AttrChanges::default() };
        let vetted = user.vet_changes(&object(Kind::File, 0o644, 7, 99), chmod.clone()).unwrap();
        assert_eq!(vetted.mode, Some(0o755));
        let new = user.new_object(&object(Kind::Directory, 0o2777, 8, 99), Body::Fifo, &chmod);
        assert_eq!(new.map(|new| (new.mode, new.gid)), Ok((0o755, 99)));
    }

    #[test]
    fn only_root_gives_objects_away() {
        let dir = object(Kind::Directory, 0o777, 7, 7);
        let give = AttrChanges { uid: Some(8), ..AttrChanges::default() };
        assert_eq!(caller(7, "").new_object(&dir, Body::Fifo, &give), Err(Status::Perm));
        assert_eq!(caller(7, "").vet_changes(&dir, give.clone()), Err(Status::Perm));
        assert_eq!(caller(0, "no_root_squash").vet_changes(&dir, give.clone()), Ok(give));
    }
}
