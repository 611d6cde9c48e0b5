//! COPY and CLONE, from the saved filehandle to the current one (RFC 7862, 15.2 and 15.13).

use fileset::{CopyRange, Stability, Written};
use nfs4_proto::{CloneArgs, CopyArgs, CopyOk, StableHow, Status};

use super::io;
use crate::limits;
use crate::node::Node;
use crate::request::Request;
use crate::status::{OrStatus, Result, require};

/// Always synchronous, and short if the range is long.
pub(super) fn copy(request: &Request, args: &CopyArgs) -> Result<CopyOk> {
    require(args.source_servers.is_empty(), Status::Notsupp)?;
    let (source, target) = (request.saved()?, request.current()?);
    let mut range = prepare(request, args.range)?;
    // Linux asks for more than is left when its idea of the size is old, and passes errors on.
    let left = source.attrs()?.size_bytes - range.source_offset;
    range.length = range.length.min(left).min(limits::COPY_BYTES);
    io::check_extent(range.target_offset, range.length)?;
    require(source.file_key()? != target.file_key()? || !overlaps(range), Status::Inval)?;
    target.drop_set_ids()?;
    let written = if range.length > 0 && source.fileset.id == target.fileset.id {
        target.store()?.copy(range).or_status()?
    } else {
        read_and_write(source, target, range)?
    };
    Ok(CopyOk {
        callback: Vec::new(),
        count: written.count,
        committed: StableHow::Unstable,
        verifier: written.verifier.0,
        consecutive: true,
        synchronous: true,
    })
}

fn read_and_write(source: &Node, target: &Node, range: CopyRange) -> Result<Written> {
    let count = range.length.min(limits::IO_BYTES.into()) as u32;
    let read = source.store()?.read(range.source, range.source_offset, count).or_status()?;
    target
        .store()?
        .write(range.target, range.target_offset, &read.data, Stability::Unstable)
        .or_status()
}

pub(super) fn clone(request: &Request, args: CloneArgs) -> Result<()> {
    let (source, target) = (request.saved()?, request.current()?);
    require(source.fileset.id == target.fileset.id, Status::Xdev)?;
    require(target.store()?.abilities().clones, Status::Notsupp)?;
    let range = prepare(request, args)?;
    require(range.length <= source.attrs()?.size_bytes - range.source_offset, Status::Inval)?;
    io::check_extent(range.target_offset, range.length)?;
    require(range.source != range.target || !overlaps(range), Status::Inval)?;
    target.drop_set_ids()?;
    if range.length == 0 { Ok(()) } else { target.store()?.clone_range(range).or_status() }
}

/// Checks both files. The range starts within the source; a count of zero means the rest of it.
fn prepare(request: &Request, args: CloneArgs) -> Result<CopyRange> {
    let (source, target) = (request.saved()?, request.current()?);
    for node in [source, target] {
        require(node.attrs()?.kind == fileset::Kind::File, Status::WrongType)?;
    }
    io::check_read(request, source, args.source_stateid)?;
    io::check_write(request, target, args.target_stateid)?;
    let left = source.attrs()?.size_bytes.checked_sub(args.source_offset).ok_or(Status::Inval)?;
    Ok(CopyRange {
        source: source.object,
        source_offset: args.source_offset,
        target: target.object,
        target_offset: args.target_offset,
        length: if args.count == 0 { left } else { args.count },
    })
}

fn overlaps(range: CopyRange) -> bool {
    range.source_offset.abs_diff(range.target_offset) < range.length
}
