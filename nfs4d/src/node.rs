//! What a current or saved filehandle stands for during one COMPOUND.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use fileset::{
    AttrChanges, Attrs, ChangeSpan, Handle, Kind, Name, ObjectGeneration, ObjectId, ObjectRef,
    ObjectSpace, Store,
};
use nfs4_proto::{ChangeInfo, Filehandle, Stateid, Status};

use crate::Fileset;
use crate::acls::acl_of;
use crate::caller::{Caller, EXECUTE, Guarded};
use crate::open_files::Retained;
use crate::state::FileKey;
use crate::status::{OrStatus, Result, require};

/// Stands for the root of a fileset that is not here.
pub(crate) const ABSENT_ROOT: ObjectRef =
    ObjectRef { id: ObjectId(0), generation: ObjectGeneration(0) };

/// How often an entry may vanish under one request before the client is told to try later.
const LOOKUPS_MAX: usize = 8;

/// An object, as reached by a caller whom its fileset's rules have admitted.
#[derive(Clone)]
pub(crate) struct Node {
    pub fileset: Arc<Fileset>,
    /// Not known yet for the root of a fileset that is elsewhere.
    pub object: ObjectRef,
    pub caller: Rc<Caller>,
    /// The id of the junction through which a fileset's root was reached.
    pub covered: Option<ObjectId>,
    /// The current stateid of RFC 8881 (16.2.3.1.2), which travels with the filehandle.
    pub stateid: Option<Stateid>,
    /// The client is to look for it at its locations.
    pub is_referral: bool,
    /// The object is not in its fileset, nor in any other here that has this space.
    pub left_within: Option<ObjectSpace>,
    /// In place of the fileset's, for a request that has a term or a ticket.
    pub bound_store: Option<Arc<dyn Store>>,
    /// Every permission check fails with this, because the caller could not have walked here.
    pub refusal: Option<Status>,
    /// Set if the file is to outlive its names for as long as the COMPOUND has this node.
    pub retained: Option<Arc<Retained>>,
    attrs: OnceCell<Attrs>,
}

impl Node {
    pub(crate) fn new(fileset: Arc<Fileset>, object: ObjectRef, caller: Rc<Caller>) -> Self {
        Self {
            fileset,
            object,
            caller,
            covered: None,
            stateid: None,
            is_referral: false,
            left_within: None,
            bound_store: None,
            refusal: None,
            retained: None,
            attrs: OnceCell::new(),
        }
    }

    /// Another object of the same fileset.
    pub(crate) fn with_object(&self, object: ObjectRef) -> Self {
        Self {
            bound_store: self.bound_store.clone(),
            refusal: self.refusal.filter(|_| object == self.object),
            ..Self::new(self.fileset.clone(), object, self.caller.clone())
        }
    }

    pub(crate) fn with_attrs(&self, attrs: Attrs) -> Self {
        Self { attrs: OnceCell::from(attrs.clone()), ..self.with_object(attrs.object) }
    }

    pub(crate) fn store(&self) -> Result<&Arc<dyn Store>> {
        let store = self.bound_store.as_ref().or(self.fileset.store.as_ref());
        store.filter(|_| !self.is_referral).ok_or(Status::Moved)
    }

    /// Whether its holder answers for it.
    pub(crate) fn is_remote(&self) -> bool {
        self.fileset.store.is_none() && !self.is_referral
    }

    /// The store, for a change.
    pub(crate) fn writable_store(&self) -> Result<&Arc<dyn Store>> {
        let store = self.store()?;
        require(store.abilities().writable && !self.caller.read_only, Status::Rofs)?;
        Ok(store)
    }

    pub(crate) fn handle(&self) -> Handle {
        Handle {
            fileset: self.fileset.id,
            generation: self.fileset.generation_of(self.object),
            object: self.object,
        }
    }

    pub(crate) fn sealed_handle(&self) -> Filehandle {
        Filehandle::copy_from_slice(self.handle().seal(&self.fileset.key).as_bytes())
    }

    pub(crate) fn file_key(&self) -> Result<FileKey> {
        Ok(FileKey { space: self.store()?.space(), object: self.object })
    }

    /// Read once, and kept until [`Node::forget_attrs`].
    pub(crate) fn attrs(&self) -> Result<&Attrs> {
        if let Some(attrs) = self.attrs.get() {
            return Ok(attrs);
        }
        let attrs = self.store()?.attrs(self.object).or_status()?;
        Ok(self.attrs.get_or_init(|| attrs))
    }

    /// The ACL is left out for root, whom none binds.
    pub(crate) fn guarded(&self) -> Result<Guarded<'_>> {
        self.refusal.map_or(Ok(()), Err)?;
        let attrs = self.attrs()?;
        let acl = if self.caller.is_root() { None } else { acl_of(&**self.store()?, attrs)? };
        Ok(Guarded { attrs, acl })
    }

    /// `wanted` is a sum of an ACL's rights.
    pub(crate) fn check(&self, wanted: u32) -> Result<()> {
        self.caller.check(&self.guarded()?, wanted)
    }

    pub(crate) fn forget_attrs(&mut self) {
        self.attrs.take();
    }

    pub(crate) fn directory(&self) -> Result<&Attrs> {
        let attrs = self.attrs()?;
        match attrs.kind {
            Kind::Directory => Ok(attrs),
            Kind::Symlink => Err(Status::Symlink),
            _ => Err(Status::Notdir),
        }
    }

    /// As [`Node::directory`], for the operations whose errors do not include SYMLINK.
    pub(crate) fn plain_directory(&self) -> Result<&Attrs> {
        self.directory()
            .map_err(|status| if status == Status::Symlink { Status::Notdir } else { status })
    }

    pub(crate) fn file(&self) -> Result<&Attrs> {
        let attrs = self.attrs()?;
        match attrs.kind {
            Kind::File => Ok(attrs),
            Kind::Directory => Err(Status::Isdir),
            Kind::Symlink => Err(Status::Symlink),
            _ => Err(Status::WrongType),
        }
    }

    /// What `name` is in this directory.
    pub(crate) fn find(&self, name: &Name) -> Result<Found> {
        self.directory()?;
        self.check(EXECUTE)?;
        if let Some(target) = self.fileset.junctions.target(self.object, name) {
            return Ok(Found::Junction(target));
        }
        match self.store()?.lookup(self.object, name).or_status() {
            Ok(attrs) => Ok(Found::Object(attrs)),
            Err(Status::Noent) => Ok(Found::Nothing),
            Err(status) => Err(status),
        }
    }

    /// Gives `inspect` what `name` is in this directory. If that object is gone before `inspect` is
    /// done with it, the name is looked up again.
    pub(crate) fn with_entry<T>(
        &self,
        name: &Name,
        inspect: impl Fn(Found) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..LOOKUPS_MAX {
            match inspect(self.find(name)?) {
                Err(Status::Stale) => {}
                result => return result,
            }
        }
        Err(Status::Delay)
    }

    /// The change attribute.
    pub(crate) fn change(&self) -> Result<u64> {
        let attrs = self.attrs()?;
        Ok(match attrs.kind {
            Kind::Directory => self.fileset.junctions.directory_change(attrs.change),
            _ => attrs.change.0,
        })
    }

    /// An update of this object, in terms of its change attribute.
    pub(crate) fn change_info(&self, span: ChangeSpan) -> Result<ChangeInfo> {
        let offset = self.change()?.wrapping_sub(self.attrs()?.change.0);
        let [before, after] = [span.before, span.after].map(|change| change.0.wrapping_add(offset));
        Ok(ChangeInfo { atomic: span.atomic, before, after })
    }

    /// The daemon's own privileges would keep the bits that a write by this caller must clear.
    pub(crate) fn drop_set_ids(&self) -> Result<()> {
        if self.caller.is_root() {
            return Ok(());
        }
        let Some(mode) = self.caller.mode_before_write(self.attrs()?) else { return Ok(()) };
        let changes = AttrChanges { mode: Some(mode), ..AttrChanges::default() };
        match self.writable_store()?.set_attrs(self.object, &changes).or_status() {
            // A daemon that may not change the mode is one for which the kernel clears the bits.
            Err(Status::Perm) => Ok(()),
            result => result,
        }
    }
}

pub(crate) enum Found {
    Nothing,
    Object(Attrs),
    Junction(fileset::FilesetId),
}
