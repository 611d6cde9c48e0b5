//! LOOKUP and LOOKUPP, and SECINFO and SECINFO_NO_NAME, which walk the same way without arriving.

use nfs4_proto::{Flavor, Secinfo, SecinfoStyle, Status};

use crate::caller::EXECUTE;
use crate::node::{Found, Node};
use crate::request::Request;
use crate::status::{self, OrStatus, Result};

pub(super) fn lookup(request: &mut Request, name: &[u8]) -> Result<()> {
    request.current = Some(child(request, name)?);
    Ok(())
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
    match dir.find(&name)? {
        Found::Nothing => Err(Status::Noent),
        Found::Object(attrs) => Ok(dir.with_attrs(attrs)),
        Found::Junction(target) => request.cross(dir, &name, target),
    }
}

fn parent(request: &Request) -> Result<Node> {
    let dir = request.current()?;
    dir.caller.check(dir.directory()?, EXECUTE)?;
    if let Some(parent) = dir.store()?.parent(dir.object).or_status()? {
        return Ok(dir.with_object(parent));
    }
    let mount = dir.fileset.mounted_at.as_ref().ok_or(Status::Noent)?;
    request.enter(request.fileset(mount.fileset)?, mount.dir)
}

fn flavors(request: &mut Request, node: &Node) -> Result<Vec<Secinfo>> {
    let describe = |&flavor| if flavor == Flavor::Sys { Secinfo::Sys } else { Secinfo::None };
    let flavors = request.rule(&node.fileset)?.flavors.iter().map(describe).collect();
    // The filehandle is used up (RFC 8881, 2.6.3.1.1.8). On 4.0 it stays, and the flavour that it
    // was spared must be checked before anything else uses it.
    let current = request.current.take().filter(|_| request.minor_version == 0);
    request.negotiating = false;
    request.current = current.and_then(|node| request.enter(node.fileset, node.object).ok());
    Ok(flavors)
}
