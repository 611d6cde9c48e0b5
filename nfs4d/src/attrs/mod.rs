//! File attributes on the wire: which there are, and how they are read and set.

mod decode;
mod encode;
mod owners;

use fileset::Abilities;
use nfs4_proto::{Attr, AttrSet, Status};

pub(crate) use decode::{Wanted, decode};
pub(crate) use encode::{encode, encode_absent, encode_error};

use crate::status::{Result, require};

const SETTABLE_AT_CREATE: AttrSet = AttrSet::of(&[
    Attr::Size,
    Attr::Mode,
    Attr::Owner,
    Attr::OwnerGroup,
    Attr::Acl,
    Attr::ModeUmask,
]);
const WRITE_ONLY: AttrSet =
    AttrSet::of(&[Attr::TimeAccessSet, Attr::TimeModifySet, Attr::ModeUmask]);
const SETTABLE: AttrSet = SETTABLE_AT_CREATE.union(WRITE_ONLY);

/// What is known of a fileset that is elsewhere (RFC 7530, 8.3.1).
pub(crate) const OF_ABSENT: AttrSet =
    AttrSet::of(&[Attr::Fsid, Attr::FsLocations, Attr::MountedOnFileid, Attr::RdattrError]);

const SINCE_4_0: AttrSet =
    SETTABLE.difference(AttrSet::of(&[Attr::ModeUmask])).union(OF_ABSENT).union(AttrSet::of(&[
        Attr::SupportedAttrs,
        Attr::Type,
        Attr::FhExpireType,
        Attr::Change,
        Attr::LinkSupport,
        Attr::SymlinkSupport,
        Attr::NamedAttr,
        Attr::UniqueHandles,
        Attr::LeaseTime,
        Attr::Aclsupport,
        Attr::Cansettime,
        Attr::CaseInsensitive,
        Attr::CasePreserving,
        Attr::ChownRestricted,
        Attr::Filehandle,
        Attr::Fileid,
        Attr::FilesAvail,
        Attr::FilesFree,
        Attr::FilesTotal,
        Attr::Homogeneous,
        Attr::Maxfilesize,
        Attr::Maxlink,
        Attr::Maxname,
        Attr::Maxread,
        Attr::Maxwrite,
        Attr::NoTrunc,
        Attr::Numlinks,
        Attr::Rawdev,
        Attr::SpaceAvail,
        Attr::SpaceFree,
        Attr::SpaceTotal,
        Attr::SpaceUsed,
        Attr::TimeAccess,
        Attr::TimeDelta,
        Attr::TimeMetadata,
        Attr::TimeModify,
    ]));
const SINCE_4_1: AttrSet = SINCE_4_0.with(Attr::SuppattrExclcreat);
const SINCE_4_2: AttrSet =
    SINCE_4_1.with(Attr::ChangeAttrType).with(Attr::XattrSupport).with(Attr::ModeUmask);

pub(crate) fn supported(minor_version: u32) -> AttrSet {
    match minor_version {
        0 => SINCE_4_0,
        1 => SINCE_4_1,
        _ => SINCE_4_2,
    }
}

/// What an exclusive create may set beside its verifier.
pub(crate) fn settable_exclusively(minor_version: u32, abilities: Abilities) -> AttrSet {
    let settable = if abilities.verifier_in_times { SETTABLE_AT_CREATE } else { SETTABLE };
    within(settable.intersection(supported(minor_version)), abilities)
}

/// Those of `set` that a store has.
fn within(set: AttrSet, abilities: Abilities) -> AttrSet {
    if abilities.acls { set } else { set.difference(AttrSet::of(&[Attr::Acl])) }
}

/// The attributes to return for a mask. Those that we do not have are left out without an error.
pub(crate) fn readable(mask: &[u32], minor_version: u32) -> Result<AttrSet> {
    let asked = AttrSet::from_words(mask).intersection(supported(minor_version));
    require(asked.intersection(WRITE_ONLY).is_empty(), Status::Inval).map(|()| asked)
}

/// The attributes of a mask, where leaving one out would change the request's meaning.
pub(crate) fn all_supported(mask: &[u32], minor_version: u32) -> Result<AttrSet> {
    let asked = AttrSet::from_words(mask);
    let is_known =
        !AttrSet::has_unknown(mask) && asked.difference(supported(minor_version)).is_empty();
    require(is_known, Status::Attrnotsupp)?;
    Ok(asked)
}
