//! WRITE, COMMIT, ALLOCATE and DEALLOCATE.

use fileset::Stability;
use nfs4_proto::{CommitArgs, SpaceArgs, StableHow, Status, Verifier, WriteArgs, WriteOk};

use super::io;
use crate::limits;
use crate::node::Node;
use crate::request::Request;
use crate::status::{OrStatus, Result, require};

pub(super) fn write(request: &Request, args: &WriteArgs) -> Result<WriteOk> {
    let node = request.current()?;
    io::check_write(request, node, args.stateid)?;
    let data = &args.data[..args.data.len().min(limits::IO_BYTES as usize)];
    io::check_extent(args.offset, data.len() as u64)?;
    if !data.is_empty() {
        node.drop_set_ids()?;
    }
    let stability = match args.stable {
        StableHow::Unstable => Stability::Unstable,
        StableHow::DataSync => Stability::Data,
        StableHow::FileSync => Stability::File,
    };
    let written = node.store()?.write(node.object, args.offset, data, stability).or_status()?;
    request.written_bytes.update(|sum| sum + written.count);
    Ok(WriteOk {
        count: written.count as u32,
        committed: args.stable,
        verifier: written.verifier.0,
    })
}

/// Needs no permission: it changes nothing that anyone can see, and the client may send it in the
/// name of any of the file's writers.
pub(super) fn commit(request: &Request, args: CommitArgs) -> Result<Verifier> {
    let node = request.current()?;
    io::regular_file(request, node)?;
    require(args.offset.checked_add(args.count.into()).is_some(), Status::Inval)?;
    Ok(node.store()?.commit(node.object).or_status()?.0)
}

pub(super) fn allocate(request: &Request, args: SpaceArgs) -> Result<()> {
    let node = prepare(request, args)?;
    node.store()?.allocate(node.object, args.offset, args.length).or_status()
}

pub(super) fn deallocate(request: &Request, args: SpaceArgs) -> Result<()> {
    let node = prepare(request, args)?;
    node.store()?.deallocate(node.object, args.offset, args.length).or_status()
}

fn prepare<'a>(request: &'a Request, args: SpaceArgs) -> Result<&'a Node> {
    let node = request.current()?;
    io::check_write(request, node, args.stateid)?;
    require(args.length > 0, Status::Inval)?;
    io::check_extent(args.offset, args.length)?;
    node.drop_set_ids()?;
    Ok(node)
}
