//! The attributes that a client sets.

use bytes::Bytes;
use fileset::acl::{Acl, Flaw, Party, Who};
use fileset::{AttrChanges, SetTime, Timestamp};
use nfs4_proto::{Attr, AttrSet, Fattr, Status};
use xdr_codec::{Decode, Decoder};

use super::owners::Owners;
use super::{SETTABLE, all_supported};
use crate::request::Request;
use crate::status::{Result, require};

const MODE_BITS: u32 = 0o7777;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

pub(crate) struct Wanted {
    pub set: AttrSet,
    pub changes: AttrChanges,
    /// Yet to be applied to the mode (RFC 8275).
    pub umask: u32,
}

impl Wanted {
    pub(crate) fn nothing() -> Self {
        Self { set: AttrSet::EMPTY, changes: AttrChanges::default(), umask: 0 }
    }
}

/// They are for the current object, or for a new one in it.
pub(crate) fn decode(request: &Request, attrs: &Fattr) -> Result<Wanted> {
    let (set, node) = (all_supported(&attrs.mask, request.minor_version)?, request.current()?);
    require(!set.contains(Attr::Acl) || node.store()?.abilities().acls, Status::Attrnotsupp)?;
    require(set.difference(SETTABLE).is_empty(), Status::Inval)?;
    let (owners, mut umask) = (Owners::new(request, node), 0);
    let (mut input, mut changes) = (Decoder::new(attrs.values.clone()), AttrChanges::default());
    for attr in set.iter() {
        match attr {
            Attr::Size => changes.size_bytes = Some(get(&mut input)?),
            Attr::Mode => changes.mode = Some(get::<u32>(&mut input)? & MODE_BITS),
            Attr::Owner => {
                changes.uid = Some(owners.stored_id(Party::User, &get::<Bytes>(&mut input)?)?)
            }
            Attr::OwnerGroup => {
                changes.gid = Some(owners.stored_id(Party::Group, &get::<Bytes>(&mut input)?)?)
            }
            Attr::Acl => changes.acl = Some(acl(&mut input, &owners)?),
            Attr::ModeUmask if changes.mode.is_none() => {
                let both: nfs4_proto::ModeUmask = get(&mut input)?;
                require(both.umask <= 0o777, Status::Inval)?;
                (changes.mode, umask) = (Some(both.mode & MODE_BITS), both.umask);
            }
            Attr::TimeAccessSet => changes.accessed = Some(time(get(&mut input)?)?),
            Attr::TimeModifySet => changes.modified = Some(time(get(&mut input)?)?),
            _ => return Err(Status::Inval),
        }
    }
    require(input.is_empty(), Status::Badxdr)?;
    require(changes.size_bytes.is_none_or(|size| i64::try_from(size).is_ok()), Status::Fbig)?;
    Ok(Wanted { set, changes, umask })
}

fn get<T: Decode>(input: &mut Decoder) -> Result<T> {
    input.get().map_err(|_| Status::Badxdr)
}

fn acl(input: &mut Decoder, owners: &Owners) -> Result<Acl> {
    let (all, mut refusal) = (input.clone().into_rest(), Status::Badowner);
    let mut rest = &all[..];
    let acl = Acl::decode(&mut rest, |party, name| {
        owners
            .stored_id(party, name)
            .map(|id| Who::Named(party, id))
            .map_err(|it| refusal = it)
            .ok()
    });
    *input = Decoder::new(all.slice(all.len() - rest.len()..));
    acl.map_err(|flaw| match flaw {
        Flaw::Malformed => Status::Badxdr,
        Flaw::TooLong => Status::Fbig,
        Flaw::Unsupported => Status::Attrnotsupp,
        Flaw::UnknownName => refusal,
    })
}

fn time(how: nfs4_proto::SetTime) -> Result<SetTime> {
    match how {
        nfs4_proto::SetTime::ServerTime => Ok(SetTime::Now),
        nfs4_proto::SetTime::ClientTime(time) => {
            require(time.nanos < NANOS_PER_SECOND, Status::Inval)?;
            Ok(SetTime::To(Timestamp { seconds: time.seconds, nanos: time.nanos }))
        }
    }
}
