//! LOOKUP and LOOKUPP, and SECINFO and SECINFO_NO_NAME, which walk the same way without arriving.

use std::time::Instant;

use bytes::Bytes;
use fileset::Kind;
use nfs4_proto::{Attr, AttrSet, GssInfo, Op, Secinfo, SecinfoStyle, Status};

use crate::caller::EXECUTE;
use crate::name_locks::LockMode;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::rules::Flavor;
use crate::status::{self, OrStatus, Result};

/// 1.2.840.113554.1.2.2
const KERBEROS_OID: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x12, 0x01, 0x02, 0x02];

pub(super) fn lookup(request: &mut Request, name: &[u8]) -> Result<()> {
    request.current = Some(child(request, name)?);
    Ok(())
}

/// Whether a LOOKUP is followed by an operation that needs more of a file than the LOOKUP has read.
pub(crate) fn uses_found_file<'a>(ops: impl Iterator<Item = &'a Op>) -> bool {
    ops.skip_while(|op| !matches!(op, Op::Lookup(_))).any(|op| match op {
        Op::Lookup(_) | Op::Getfh | Op::Renew(_) => false,
        Op::Getattr(mask) => AttrSet::from_words(mask).contains(Attr::Acl),
        _ => true,
    })
}

pub(super) fn lookup_parent(request: &mut Request) -> Result<()> {
    request.current = Some(parent(request)?);
    Ok(())
}

pub(super) fn secinfo(request: &mut Request, name: &[u8]) -> Result<Vec<Secinfo>> {
    request.current()?.plain_directory()?;
    let node = child(request, name)?;
    flavors(request, &node)
}

pub(super) fn secinfo_no_name(request: &mut Request, style: SecinfoStyle) -> Result<Vec<Secinfo>> {
    let node = match style {
        SecinfoStyle::Current => request.current()?.clone(),
        SecinfoStyle::Parent => parent(request)?,
    };
    flavors(request, &node)
}

fn child(request: &Request, name: &[u8]) -> Result<Node> {
    let dir = request.current()?;
    dir.directory()?;
    let name = status::name(name)?;
    let lock = || request.server.name_locks.lock_name((dir, &name), LockMode::Shared);
    let reopens = &request.server.reopens;
    let is_retry = request.session_client().is_some_and(|client| reopens.is_retrying(client));
    let locked = (request.uses_found_file || is_retry).then(lock).transpose()?;
    match dir.find(&name)? {
        Found::Nothing => Err(Status::Noent),
        Found::Object(attrs) if attrs.kind == Kind::Directory => {
            request.step(dir.with_attrs(attrs))
        }
        Found::Object(attrs) if locked.is_some() && attrs.kind == Kind::File => {
            let file = request.retain(dir.with_attrs(attrs))?;
            if is_retry {
                reopens.hold(file.file_key()?, Instant::now());
            }
            Ok(file)
        }
        Found::Object(attrs) => Ok(dir.with_attrs(attrs)),
        Found::Junction(target) => {
            // Crossing may wait for a fileset that is being handed over.
            drop(locked);
            request.cross(dir, &name, target)
        }
    }
}

fn parent(request: &Request) -> Result<Node> {
    let dir = request.current()?;
    dir.directory()?;
    dir.check(EXECUTE)?;
    if let Some(parent) = dir.store()?.parent(dir.object).or_status()? {
        return request.step(dir.with_object(parent));
    }
    let mount = dir.fileset.mounted_at.as_ref().ok_or(Status::Noent)?;
    request.enter(request.fileset(mount.fileset)?, mount.dir)
}

fn flavors(request: &mut Request, node: &Node) -> Result<Vec<Secinfo>> {
    let describe = |flavor: &Flavor| match *flavor {
        Flavor::None => Secinfo::None,
        Flavor::Sys => Secinfo::Sys,
        Flavor::Kerberos(service) => Secinfo::Gss(GssInfo {
            oid: Bytes::from_static(KERBEROS_OID),
            qop: 0,
            service: service as u32,
        }),
    };
    let flavors = request.rule(&node.fileset)?.flavors.iter().map(describe).collect();
    // The filehandle is used up (RFC 8881, 2.6.3.1.1.8). On 4.0 it stays, and the flavour that it
    // was spared must be checked before anything else uses it.
    let current = request.current.take().filter(|_| request.minor_version == 0);
    request.negotiating = false;
    request.current = current.and_then(|node| request.enter(node.fileset, node.object).ok());
    Ok(flavors)
}
