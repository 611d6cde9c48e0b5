//! READ, READ_PLUS, SEEK and READLINK.

use bytes::Bytes;
use fileset::{Kind, Region};
use nfs4_proto::{
    Content, ContentType, DataContent, HoleContent, ReadArgs, ReadOk, ReadPlusOk, SeekArgs, SeekOk,
    Status,
};

use super::io;
use crate::limits;
use crate::node::Node;
use crate::request::Request;
use crate::status::{OrStatus, Result, require};

pub(super) fn read(request: &Request, args: ReadArgs) -> Result<ReadOk> {
    let node = request.current()?;
    io::check_read(request, node, args.stateid)?;
    let read = node
        .store()?
        .read(node.object, args.offset, args.count.min(limits::IO_BYTES))
        .or_status()?;
    request.read_bytes.update(|sum| sum + read.data.len() as u64);
    Ok(ReadOk { eof: read.at_end, data: read.data })
}

/// Answers with one hole if the whole range is one, and otherwise with one run of data. Linux
/// moves the data of a reply with several parts about in memory, which costs more than zeros do.
pub(super) fn read_plus(request: &Request, args: ReadArgs) -> Result<ReadPlusOk> {
    let node = request.current()?;
    io::check_read(request, node, args.stateid)?;
    let ReadArgs { offset, count, .. } =
        ReadArgs { count: args.count.min(limits::IO_BYTES), ..args };
    if let Some(hole) = whole_hole(node, offset, count)? {
        return Ok(hole);
    }
    let read = node.store()?.read(node.object, offset, count).or_status()?;
    request.read_bytes.update(|sum| sum + read.data.len() as u64);
    let data =
        (!read.data.is_empty()).then_some(Content::Data(DataContent { offset, data: read.data }));
    Ok(ReadPlusOk { eof: read.at_end, contents: Vec::from_iter(data) })
}

/// The size is read first: a file that grows meanwhile must not have its new data called a hole.
fn whole_hole(node: &Node, offset: u64, count: u32) -> Result<Option<ReadPlusOk>> {
    let attrs = node.attrs()?;
    let end = offset.saturating_add(count.into()).min(attrs.size_bytes);
    if attrs.used_bytes >= attrs.size_bytes || end <= offset {
        return Ok(None);
    }
    let data = node.store()?.seek(node.object, offset, Region::Data).or_status()?;
    let contents = vec![Content::Hole(HoleContent { offset, length: end - offset })];
    Ok(data
        .is_none_or(|data| data >= end)
        .then_some(ReadPlusOk { eof: end == attrs.size_bytes, contents }))
}

/// Linux passes NXIO on to lseek(2), but ignores `eof`, so "no more data" has to be NXIO too.
pub(super) fn seek(request: &Request, args: SeekArgs) -> Result<SeekOk> {
    let node = request.current()?;
    io::check_read(request, node, args.stateid)?;
    let region = if args.what == ContentType::Data { Region::Data } else { Region::Hole };
    let offset =
        node.store()?.seek(node.object, args.offset, region).or_status()?.ok_or(Status::Nxio)?;
    Ok(SeekOk { eof: offset >= node.attrs()?.size_bytes, offset })
}

pub(super) fn read_link(request: &Request) -> Result<Bytes> {
    let node = request.current()?;
    require(node.attrs()?.kind == Kind::Symlink, Status::WrongType)?;
    Ok(node.store()?.read_link(node.object).or_status()?.into())
}
