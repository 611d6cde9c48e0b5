//! The operations, a file for each or for each close family.

mod access;
pub(crate) mod catalog;
mod client;
mod close;
mod copy;
mod create;
mod delegation;
mod filehandle;
mod getattr;
mod io;
mod lock;
mod lookup;
pub(crate) mod mentions;
mod open;
mod read;
mod readdir;
mod rename;
mod session;
mod setattr;
mod turn;
mod write;
mod xattr;

use nfs4_proto::{Op, OpResult, Opcode, Status};

pub(crate) use close::release_behind_stale_handle;
pub(crate) use lookup::uses_found_file;
pub(crate) use session::sequence;

use crate::request::Request;
use crate::status::Result;

/// Runs any operation but SEQUENCE. An error stands for the operation's bare error result.
pub(crate) fn execute(request: &mut Request, op: Op) -> Result<OpResult> {
    let opcode = op.discriminant();
    for what in mentions::belongings(&op, request.minor_version > 0).into_iter().flatten() {
        request.server.with_state(|state, _| state.check_speaker(what, request.speaker()))?;
    }
    let result = dispatch(request, op);
    if !catalog::is_idempotent(opcode) {
        // A new object's attributes are up to date, and it may be gone before a GETATTR follows.
        let is_new = opcode == Opcode::Create && result.is_ok();
        let current = request.current.iter_mut().filter(|_| !is_new);
        current.chain(&mut request.saved).for_each(|node| node.forget_attrs());
    }
    result
}

/// As [`execute`], with a look at the operation that follows.
pub(crate) fn execute_before(request: &mut Request, op: Op, next: Option<&Op>) -> Result<OpResult> {
    let result = execute(request, op)?;
    match (&result, next) {
        (OpResult::Getattr(_), Some(&Op::Delegreturn(stateid))) => {
            delegation::check_last_look(request, stateid)?
        }
        (OpResult::Getattr(_), _) if request.is_bereft => delegation::check_aware(request)?,
        _ => {}
    }
    Ok(result)
}

fn dispatch(request: &mut Request, op: Op) -> Result<OpResult> {
    fn ok<T, R: From<Result<T>>>(value: T) -> R {
        Ok(value).into()
    }
    use OpResult as R;
    let opcode = op.discriminant();
    let done = |()| R::Other(opcode, Status::Ok);
    Ok(match op {
        Op::Putfh(handle) => done(filehandle::put(request, &handle)?),
        Op::Putrootfh | Op::Putpubfh => done(filehandle::put_root(request)?),
        Op::Getfh => R::Getfh(ok(filehandle::get(request)?)),
        Op::Savefh => done(filehandle::save(request)?),
        Op::Restorefh => done(filehandle::restore(request)?),

        Op::Lookup(name) => done(lookup::lookup(request, &name)?),
        Op::Lookupp => done(lookup::lookup_parent(request)?),
        Op::Secinfo(name) => R::Secinfo(ok(lookup::secinfo(request, &name)?)),
        Op::SecinfoNoName(style) => R::SecinfoNoName(ok(lookup::secinfo_no_name(request, style)?)),
        Op::Readdir(args) => R::Readdir(ok(readdir::readdir(request, &args)?)),
        Op::Create(args) => R::Create(ok(create::create(request, args)?)),
        Op::Link(name) => R::Link(ok(create::link(request, &name)?)),
        Op::Remove(name) => R::Remove(ok(rename::remove(request, &name)?)),
        Op::Rename(args) => R::Rename(ok(rename::rename(request, &args)?)),

        Op::Access(wanted) => R::Access(ok(access::access(request, wanted)?)),
        Op::Getattr(mask) => R::Getattr(ok(getattr::getattr(request, &mask)?)),
        Op::Verify(attrs) => done(getattr::verify(request, &attrs)?),
        Op::Nverify(attrs) => done(getattr::nverify(request, &attrs)?),
        Op::Setattr(args) => R::Setattr(setattr::setattr(request, &args)?),
        Op::Getxattr(key) => R::Getxattr(ok(xattr::get(request, &key)?)),
        Op::Setxattr(args) => R::Setxattr(ok(xattr::set(request, &args)?)),
        Op::Listxattrs(args) => R::Listxattrs(ok(xattr::list(request, args)?)),
        Op::Removexattr(key) => R::Removexattr(ok(xattr::remove(request, &key)?)),

        Op::Open(args) => open::open(request, &args)?,
        Op::OpenConfirm(args) => close::confirm(request, args)?,
        Op::OpenDowngrade(args) => close::downgrade(request, args)?,
        Op::Close(args) => close::close(request, args)?,
        Op::Delegreturn(stateid) => done(delegation::give_back(request, stateid)?),
        Op::Lock(args) => lock::lock(request, &args)?,
        Op::Lockt(args) => R::Lockt(lock::test(request, &args)?),
        Op::Locku(args) => lock::unlock(request, args)?,
        Op::ReleaseLockowner(owner) => done(lock::release_owner(request, &owner)?),

        Op::Read(args) => R::Read(ok(read::read(request, args)?)),
        Op::ReadPlus(args) => R::ReadPlus(ok(read::read_plus(request, args)?)),
        Op::Seek(args) => R::Seek(ok(read::seek(request, args)?)),
        Op::Readlink => R::Readlink(ok(read::read_link(request)?)),
        Op::Write(args) => R::Write(ok(write::write(request, &args)?)),
        Op::Commit(args) => R::Commit(ok(write::commit(request, args)?)),
        Op::Allocate(args) => done(write::allocate(request, args)?),
        Op::Deallocate(args) => done(write::deallocate(request, args)?),
        Op::Copy(args) => R::Copy(ok(copy::copy(request, &args)?)),
        Op::Clone(args) => done(copy::clone(request, args)?),

        Op::Setclientid(args) => R::Setclientid(client::set_id(request, &args)?),
        Op::SetclientidConfirm(args) => done(client::confirm_id(request, args)?),
        Op::Renew(id) => done(client::renew(request, id)?),
        Op::ExchangeId(args) => R::ExchangeId(ok(client::exchange_id(request, &args)?)),
        Op::DestroyClientid(id) => done(client::destroy(request, id)?),
        Op::ReclaimComplete(one_fs) => done(client::reclaim_complete(request, one_fs)?),
        Op::TestStateid(list) => R::TestStateid(ok(client::test_stateids(request, &list)?)),
        Op::FreeStateid(stateid) => done(client::free_stateid(request, stateid)?),
        Op::CreateSession(args) => R::CreateSession(ok(session::create(request, &args)?)),
        Op::DestroySession(id) => done(session::destroy(request, &id)?),
        Op::BindConnToSession(args) => R::BindConnToSession(ok(session::bind(request, args)?)),
        Op::BackchannelCtl(args) => done(session::set_callback(request, &args)?),

        Op::Sequence(_) => return Err(Status::SequencePos),
        // No client has SSV state protection (RFC 8881, 18.47.3).
        Op::SetSsv(_) => return Err(Status::Inval),
        Op::Delegpurge(_) | Op::Openattr(_) | Op::Other(_) => return Err(Status::Notsupp),
    })
}
