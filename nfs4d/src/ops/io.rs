//! The checks that come before any use of a file's data.

use nfs4_proto::{SHARE_READ, SHARE_WRITE, Stateid, Status};

use crate::caller::{READ, WRITE};
use crate::node::Node;
use crate::request::Request;
use crate::state::{Intrusion, Share, Use, is_bound_by_shares, stands_for_no_state};
use crate::status::{Result, require};

pub(super) fn stateid_use(request: &Request, node: &Node, stateid: Stateid) -> Result<Use> {
    let stateid = request.resolve(node, stateid)?;
    Ok(Use { session_client: request.session_client(), stateid, file: node.file_key()? })
}

pub(super) fn check_read(request: &Request, node: &Node, stateid: Stateid) -> Result<()> {
    check(request, node, stateid, SHARE_READ, READ)
}

pub(super) fn check_write(request: &Request, node: &Node, stateid: Stateid) -> Result<()> {
    node.writable_store()?;
    check(request, node, stateid, SHARE_WRITE, WRITE)
}

/// As with a local descriptor, the user who opened a file keeps that access whatever becomes of its
/// mode. Anyone else is checked each time.
fn check(
    request: &Request,
    node: &Node,
    stateid: Stateid,
    access: u32,
    permission: u32,
) -> Result<()> {
    let used = stateid_use(request, node, stateid)?;
    if let Some(arbiter) = &node.fileset.arbiter {
        let standing = arbiter.standing(node.object);
        // The locks that it may rely on are about to be revoked.
        let is_held = || request.server.with_state(|state, _| state.is_held(used.file));
        require(!(standing.is_lost || standing.may_be_forgotten && is_held()), Status::Delay)?;
        // An open meets a denial only while that is being refused, or if its location was out of touch.
        let refusal =
            if is_bound_by_shares(used.stateid, access) { Status::Locked } else { Status::Delay };
        require(standing.denied & access == 0, refusal)?;
    }
    let opener = request.server.grant(|state, now| state.check_io(used, access, now));
    if opener == Ok(Some(node.caller.uid)) {
        return Ok(());
    }
    regular_file(request, node)?;
    opener?;
    node.caller.check_open_data(&node.guarded()?, permission)?;
    if stands_for_no_state(used.stateid) {
        let has_waited = request.make_way(node, Intrusion::Use(Share { access, deny: 0 }))?;
        // The size that a reader has seen may be from before the holder's last writes.
        require(!has_waited || access != SHARE_READ, Status::Delay)?;
    }
    Ok(())
}

/// 4.0 has one error for all that is neither a file nor a directory (RFC 7530, 16.23.4).
pub(super) fn regular_file<'a>(request: &Request, node: &'a Node) -> Result<&'a fileset::Attrs> {
    let is_4_0 = request.minor_version == 0;
    node.file()
        .map_err(|status| if is_4_0 && status == Status::Symlink { Status::Inval } else { status })
}

/// Checks a range that a file is to cover.
pub(super) fn check_extent(offset: u64, length: u64) -> Result<()> {
    let end = offset.checked_add(length).ok_or(Status::Inval)?;
    require(i64::try_from(end).is_ok(), Status::Fbig)
}
