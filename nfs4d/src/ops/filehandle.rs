//! PUTFH, PUTROOTFH, GETFH, SAVEFH and RESTOREFH.

use bytes::Bytes;
use fileset::SealedHandle;
use nfs4_proto::Status;

use crate::request::Request;
use crate::status::{Result, require};

/// Does not touch the store: whatever uses the object finds out whether it is still there, and a
/// CLOSE must get through even if it is not.
pub(super) fn put(request: &mut Request, bytes: &[u8]) -> Result<()> {
    let sealed = SealedHandle::parse(bytes).ok_or(Status::Badhandle)?;
    let id = sealed.claimed_fileset();
    let fileset = match request.fileset(id) {
        // Another server may have given the handle out, before its address came here.
        Err(Status::Stale) if request.server.cell.may_have_missed(id) => Err(Status::Delay),
        Err(Status::Stale) => request.fileset(id),
        found => found,
    }?;
    // STALE, not BADHANDLE: a genuine handle from before the keys were lost looks the same, and
    // clients recover from that by looking the path up again.
    let handle = sealed.open(&fileset.key).ok_or(Status::Stale)?;
    let node = request.enter_handle(fileset.clone(), handle)?;
    request.check_place(&fileset)?;
    request.current = Some(node);
    Ok(())
}

pub(super) fn put_root(request: &mut Request) -> Result<()> {
    request.current = Some(request.enter_root(request.server.cell.root())?);
    Ok(())
}

/// MOVED here, after a LOOKUP that succeeded, is how a client learns of a referral.
pub(super) fn get(request: &Request) -> Result<Bytes> {
    let node = request.current()?;
    require(!node.is_referral, Status::Moved)?;
    Ok(node.sealed_handle())
}

pub(super) fn save(request: &mut Request) -> Result<()> {
    request.saved = Some(request.current()?.clone());
    Ok(())
}

pub(super) fn restore(request: &mut Request) -> Result<()> {
    let missing = if request.minor_version == 0 { Status::Restorefh } else { Status::Nofilehandle };
    request.current = Some(request.saved.clone().ok_or(missing)?);
    Ok(())
}
