//! The attributes that a client sets.

use bytes::Bytes;
use fileset::{AttrChanges, SetTime, Timestamp};
use nfs4_proto::{Attr, AttrSet, Fattr, Status};
use xdr_codec::{Decode, Decoder};

use super::{SETTABLE, all_supported};
use crate::status::{Result, require};

const MODE_BITS: u32 = 0o7777;
const NANOS_PER_SECOND: u32 = 1_000_000_000;

pub(crate) struct Wanted {
    pub set: AttrSet,
    pub changes: AttrChanges,
}

impl Wanted {
    pub(crate) fn nothing() -> Self {
        Self { set: AttrSet::EMPTY, changes: AttrChanges::default() }
    }
}

pub(crate) fn decode(attrs: &Fattr, minor_version: u32) -> Result<Wanted> {
    let set = all_supported(&attrs.mask, minor_version)?;
    require(set.difference(SETTABLE).is_empty(), Status::Inval)?;
    let (mut input, mut changes) = (Decoder::new(attrs.values.clone()), AttrChanges::default());
    for attr in set.iter() {
        match attr {
            Attr::Size => changes.size_bytes = Some(get(&mut input)?),
            Attr::Mode => changes.mode = Some(get::<u32>(&mut input)? & MODE_BITS),
            Attr::Owner => changes.uid = Some(id(get(&mut input)?)?),
            Attr::OwnerGroup => changes.gid = Some(id(get(&mut input)?)?),
            Attr::TimeAccessSet => changes.accessed = Some(time(get(&mut input)?)?),
            Attr::TimeModifySet => changes.modified = Some(time(get(&mut input)?)?),
            _ => return Err(Status::Inval),
        }
    }
    require(input.is_empty(), Status::Badxdr)?;
    require(changes.size_bytes.is_none_or(|size| i64::try_from(size).is_ok()), Status::Fbig)?;
    Ok(Wanted { set, changes })
}

fn get<T: Decode>(input: &mut Decoder) -> Result<T> {
    input.get().map_err(|_| Status::Badxdr)
}

/// Under AUTH_SYS, owners travel as decimal numbers (RFC 7530, 5.9).
fn id(text: Bytes) -> Result<u32> {
    require(!text.is_empty(), Status::Inval)?;
    let digits =
        str::from_utf8(&text).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
    digits
        .and_then(|digits| digits.parse().ok())
        .filter(|&id| id != u32::MAX)
        .ok_or(Status::Badowner)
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
