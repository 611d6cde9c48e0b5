//! GETXATTR, SETXATTR, LISTXATTRS and REMOVEXATTR (RFC 8276).

use bytes::Bytes;
use fileset::XattrMode;
use nfs4_proto::{ChangeInfo, ListxattrsArgs, ListxattrsOk, SetxattrArgs, SetxattrHow, Status};

use crate::caller::READ;
use crate::limits;
use crate::request::Request;
use crate::state::Intrusion;
use crate::status::{OrStatus, Result, require};

/// The cookie, the number of keys and the end flag.
const LIST_OVERHEAD_BYTES: usize = 16;

pub(super) fn get(request: &Request, key: &[u8]) -> Result<Bytes> {
    let node = request.current()?;
    check_key(key)?;
    node.check(READ)?;
    Ok(node.store()?.xattr(node.object, key).or_status()?.into())
}

pub(super) fn set(request: &Request, args: &SetxattrArgs) -> Result<ChangeInfo> {
    let node = request.current()?;
    let store = node.writable_store()?;
    check_key(&args.key)?;
    require(args.value.len() <= limits::XATTR_VALUE_BYTES, Status::Xattr2big)?;
    node.caller.check_set_xattr(&node.guarded()?)?;
    request.make_way(node, Intrusion::Alteration)?;
    let mode = match args.how {
        SetxattrHow::Either => XattrMode::Either,
        SetxattrHow::Create => XattrMode::Create,
        SetxattrHow::Replace => XattrMode::Replace,
    };
    node.change_info(store.set_xattr(node.object, &args.key, &args.value, mode).or_status()?)
}

pub(super) fn remove(request: &Request, key: &[u8]) -> Result<ChangeInfo> {
    let node = request.current()?;
    let store = node.writable_store()?;
    check_key(key)?;
    node.caller.check_set_xattr(&node.guarded()?)?;
    request.make_way(node, Intrusion::Alteration)?;
    node.change_info(store.remove_xattr(node.object, key).or_status()?)
}

/// The cookie counts keys, in sorted order.
pub(super) fn list(request: &Request, args: ListxattrsArgs) -> Result<ListxattrsOk> {
    let node = request.current()?;
    let mut all = node.store()?.xattr_keys(node.object).or_status()?;
    all.retain(|key| key != fileset::acl::Acl::KEY);
    all.sort_unstable();
    let rest = usize::try_from(args.cookie)
        .ok()
        .and_then(|skip| all.get(skip..))
        .ok_or(Status::BadCookie)?;
    let mut room_bytes =
        (args.max_count as usize).checked_sub(LIST_OVERHEAD_BYTES).ok_or(Status::Toosmall)?;
    let keys = Vec::from_iter(rest.iter().map_while(|key| {
        room_bytes = room_bytes.checked_sub(size_of::<u32>() + key.len().next_multiple_of(4))?;
        Some(Bytes::copy_from_slice(key))
    }));
    require(!keys.is_empty() || rest.is_empty(), Status::Toosmall)?;
    Ok(ListxattrsOk {
        cookie: args.cookie + keys.len() as u64,
        eof: keys.len() == rest.len(),
        keys,
    })
}

fn check_key(key: &[u8]) -> Result<()> {
    require(key.len() <= limits::XATTR_KEY_BYTES, Status::Nametoolong)?;
    require(!key.is_empty() && !key.contains(&0), Status::Inval)
}
