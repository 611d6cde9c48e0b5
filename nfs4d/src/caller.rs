//! The user behind a request, and what a mode or an ACL lets that user do.

use std::ops::Deref;
use std::sync::Arc;

use fileset::acl::right::{APPEND, DELETE, DELETE_CHILD, WRITE_ACL, WRITE_ATTRIBUTES, WRITE_OWNER};
pub(crate) use fileset::acl::right::{EXECUTE, READ, WRITE};
use fileset::acl::{Acl, Party, Verdict, Who, rights_of};
use fileset::{AttrChanges, Attrs, Body, Kind, NewObject, Protection, SetTime, name_service};
use nfs4_proto::Status;
use onc_rpc::Credential;

use crate::attrs::Wanted;
use crate::rules::NOBODY;
use crate::status::{OrStatus, Result, require};
use crate::{IdMaps, Rule};

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP_EXECUTE: u32 = 0o010;
const ANY_EXECUTE: u32 = 0o111;

/// A credential after a rule's squashing, in the numbers of its fileset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Caller {
    pub uid: u32,
    gid: u32,
    groups: Vec<u32>,
    pub read_only: bool,
}

/// An object, with all that says who may use it.
pub(crate) struct Guarded<'a> {
    pub attrs: &'a Attrs,
    pub acl: Option<Arc<Acl>>,
}

impl Deref for Guarded<'_> {
    type Target = Attrs;

    fn deref(&self) -> &Attrs {
        self.attrs
    }
}

/// What a caller needs on a directory to add a name to it.
pub(crate) fn right_to_add(is_dir: bool) -> u32 {
    EXECUTE | if is_dir { APPEND } else { WRITE }
}

/// The user and the groups that a credential stands for. `None` is the anonymous user.
fn identify(credential: &Credential, rule: &Rule) -> Result<Option<(u32, u32, Vec<u32>)>> {
    Ok(match credential {
        _ if rule.all_squash => None,
        Credential::None => None,
        Credential::Sys(sys) => {
            let known =
                if rule.manage_gids { name_service::account(sys.uid).or_status()? } else { None };
            Some((sys.uid, sys.gid, known.as_ref().map_or(&sys.groups, |it| &it.groups).clone()))
        }
        Credential::Gss(gss) => {
            let uid =
                gss.user.as_ref().map_or(Ok(None), |name| name_service::id(Party::User, name));
            let account = uid.or_status()?.map_or(Ok(None), name_service::account).or_status()?;
            account.map(|it| (it.uid, it.gid, it.groups.clone()))
        }
    })
}

impl Caller {
    pub(crate) fn new(credential: &Credential, (rule, ids): (&Rule, &IdMaps)) -> Result<Self> {
        let anonymous = |party| if party == Party::User { rule.anon_uid } else { rule.anon_gid };
        let stored = |party, id| {
            // The largest id would mean "unchanged" to chown(2), and leave new files to the daemon.
            let kept = Some(id).filter(|&id| id != u32::MAX && (id != 0 || !rule.root_squash));
            let own = kept.and_then(|id| ids.to_stored(party, id));
            own.or_else(|| ids.to_stored(party, anonymous(party))).unwrap_or(NOBODY)
        };
        let (uid, gid, mut groups) =
            identify(credential, rule)?.unwrap_or((u32::MAX, u32::MAX, Vec::new()));
        groups.iter_mut().for_each(|gid| *gid = stored(Party::Group, *gid));
        let (uid, gid) = (stored(Party::User, uid), stored(Party::Group, gid));
        Ok(Self { uid, gid, groups, read_only: rule.read_only })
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

    fn is(&self, who: Who, attrs: &Attrs) -> bool {
        match who {
            Who::Owner => self.uid == attrs.uid,
            Who::OwningGroup => self.is_member(attrs.gid),
            Who::Everyone => true,
            Who::Named(Party::User, uid) => self.uid == uid,
            Who::Named(Party::Group, gid) => self.is_member(gid),
        }
    }

    fn verdict(&self, object: &Guarded) -> Verdict {
        let allowed = if self.is_root() {
            let executable = object.kind == Kind::Directory || object.mode & ANY_EXECUTE != 0;
            if executable { !0 } else { !EXECUTE }
        } else if let Some(acl) = &object.acl {
            return acl.verdict(|who| self.is(who, object));
        } else if self.is(Who::Owner, object) {
            rights_of(object.mode >> 6)
        } else {
            rights_of(object.mode >> if self.is(Who::OwningGroup, object) { 3 } else { 0 })
        };
        Verdict { allowed, denied: 0 }
    }

    /// `wanted` is a sum of an ACL's rights.
    pub(crate) fn may(&self, object: &Guarded, wanted: u32) -> bool {
        self.verdict(object).allowed & wanted == wanted
    }

    pub(crate) fn check(&self, object: &Guarded, wanted: u32) -> Result<()> {
        require(self.may(object, wanted), Status::Access)
    }

    /// As [`Caller::check`] for a file's data. To run a program, a client has to read it.
    pub(crate) fn check_data(&self, file: &Guarded, wanted: u32) -> Result<()> {
        let wanted = if self.may(file, EXECUTE) { wanted & !READ } else { wanted };
        self.check(file, wanted)
    }

    /// For a file that the client may have opened before its mode changed. The owner loses nothing
    /// by the exception, being free to change the mode back.
    pub(crate) fn check_open_data(&self, file: &Guarded, wanted: u32) -> Result<()> {
        if self.owns(file) { Ok(()) } else { self.check_data(file, wanted) }
    }

    /// Unless the entry's own ACL says otherwise, and apart from the sticky bit.
    pub(crate) fn may_delete_in(&self, dir: &Guarded) -> bool {
        let Verdict { allowed, denied } = self.verdict(dir);
        allowed & DELETE_CHILD != 0 || allowed & WRITE != 0 && denied & DELETE_CHILD == 0
    }

    /// RFC 8881, 6.2.1.3.2. In a sticky directory, a name is removed only by its owner or the directory's.
    pub(crate) fn check_unlink(&self, dir: &Guarded, entry: &Guarded) -> Result<()> {
        self.check(dir, EXECUTE)?;
        let of_entry = self.verdict(entry);
        if of_entry.allowed & DELETE != 0 {
            return Ok(());
        }
        let is_spared = of_entry.denied & DELETE != 0 && !self.may(dir, DELETE_CHILD);
        require(self.may_delete_in(dir) && !is_spared, Status::Access)?;
        require(dir.mode & STICKY == 0 || self.owns(dir) || self.owns(entry), Status::Perm)
    }

    /// The entries of `dir` for which [`Caller::check_unlink`] passes whoever owns them, if any.
    pub(crate) fn may_unlink_all(&self, dir: &Guarded) -> Option<fileset::Expected> {
        let may_delete = self.may_delete_in(dir) && (dir.mode & STICKY == 0 || self.owns(dir));
        may_delete.then(|| match self.may(dir, DELETE_CHILD) {
            true => fileset::Expected::NoDirectory,
            false => fileset::Expected::NoDirectoryOrAcl,
        })
    }

    /// As xattr(7) has it for the `user.` namespace.
    pub(crate) fn check_set_xattr(&self, attrs: &Guarded) -> Result<()> {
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
        attrs: &Guarded,
        mut changes: AttrChanges,
    ) -> Result<AttrChanges> {
        self.check_ownership(attrs, &changes)?;
        self.check_times(attrs, &changes)?;
        let may_protect = self.owns(attrs) || self.may(attrs, WRITE_ACL);
        require(may_protect || changes.mode.is_none() && changes.acl.is_none(), Status::Perm)?;
        if let Some(mode) = &mut changes.mode {
            // Only the owner may lend the owner's rights.
            if !self.owns(attrs) {
                *mode &= !SET_UID;
            }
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

    /// An ACL can let a caller take an object, and never give one away.
    fn check_ownership(&self, attrs: &Guarded, changes: &AttrChanges) -> Result<()> {
        let owns = self.owns(attrs) || self.may(attrs, WRITE_OWNER);
        let uid_allowed =
            changes.uid.is_none_or(|uid| owns && [attrs.uid, self.uid].contains(&uid));
        let gid_allowed =
            changes.gid.is_none_or(|gid| owns && (gid == attrs.gid || self.is_member(gid)));
        require(self.is_root() || uid_allowed && gid_allowed, Status::Perm)
    }

    fn check_times(&self, attrs: &Guarded, changes: &AttrChanges) -> Result<()> {
        match [changes.accessed, changes.modified] {
            _ if self.owns(attrs) || self.may(attrs, WRITE_ATTRIBUTES) => Ok(()),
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
        Wanted { changes: wanted, umask, .. }: &Wanted,
    ) -> Result<NewObject> {
        let is_device = matches!(body, Body::BlockDevice(_) | Body::CharDevice(_));
        let inherited = (dir.mode & SET_GID != 0).then_some(dir.gid);
        let uid = wanted.uid.unwrap_or(self.uid);
        let gid = wanted.gid.or(inherited).unwrap_or(self.gid);
        let own = uid == self.uid && (self.is_member(gid) || Some(gid) == inherited);
        require(self.is_root() || own && !is_device, Status::Perm)?;
        let mode = match body {
            Body::Symlink(_) => 0o777,
            Body::Directory => wanted.mode.unwrap_or(0o777) | inherited.map_or(0, |_| SET_GID),
            _ if self.may_set_gid(gid) => wanted.mode.unwrap_or(0o666),
            _ => wanted.mode.unwrap_or(0o666) & !SET_GID,
        };
        let protection = match &wanted.acl {
            _ if matches!(body, Body::Symlink(_)) => Protection::Mode,
            Some(acl) => Protection::Acl(acl.clone()),
            None => Protection::Inherited { umask: wanted.mode.map_or(0o077, |_| *umask) },
        };
        let (accessed, modified) = (wanted.accessed, wanted.modified);
        Ok(NewObject { body, mode, uid, gid, accessed, modified, protection })
    }
}

#[cfg(test)]
mod tests {
    use fileset::{ObjectSpace, Skeleton, Store, Timestamp};
    use onc_rpc::SysCredential;

    use super::*;

    fn caller(uid: u32, options: &str) -> Caller {
        let sys = SysCredential { uid, gid: uid, groups: vec![20, 0], machine: Vec::new() };
        let rule = format!("::1({options})").parse().unwrap();
        Caller::new(&Credential::Sys(sys), (&rule, &IdMaps::default())).unwrap()
    }

    fn object(kind: Kind, mode: u32, uid: u32, gid: u32) -> Guarded<'static> {
        let store = Skeleton::new(ObjectSpace(0), Timestamp::default());
        let attrs = Attrs { kind, mode, uid, gid, ..store.attrs(store.root()).unwrap() };
        Guarded { attrs: Box::leak(attrs.into()), acl: None }
    }

    fn wanted(changes: &AttrChanges) -> Wanted {
        Wanted { changes: changes.clone(), ..Wanted::nothing() }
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
        let new =
            user.new_object(&object(Kind::Directory, 0o2777, 8, 99), Body::Fifo, &wanted(&chmod));
        assert_eq!(new.map(|new| (new.mode, new.gid)), Ok((0o755, 99)));
    }

    #[test]
    fn only_root_gives_objects_away() {
        let dir = object(Kind::Directory, 0o777, 7, 7);
        let give = AttrChanges { uid: Some(8), ..AttrChanges::default() };
        assert_eq!(caller(7, "").new_object(&dir, Body::Fifo, &wanted(&give)), Err(Status::Perm));
        assert_eq!(caller(7, "").vet_changes(&dir, give.clone()), Err(Status::Perm));
        assert_eq!(caller(0, "no_root_squash").vet_changes(&dir, give.clone()), Ok(give));
    }
}
