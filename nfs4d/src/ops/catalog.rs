//! Facts about operations that hold whatever their arguments.

use nfs4_proto::{LockRes, LocktRes, OpResult, Opcode, SetattrRes, SetclientidRes, Status};

pub(crate) fn exists(opcode: Opcode, minor_version: u32) -> bool {
    let last = match minor_version {
        0 => Opcode::ReleaseLockowner,
        1 => Opcode::ReclaimComplete,
        _ => Opcode::Removexattr,
    };
    opcode <= last
}

/// Sessions have taken their place (RFC 8881, 17).
pub(crate) fn is_retired(opcode: Opcode) -> bool {
    use Opcode::{OpenConfirm, ReleaseLockowner, Renew, Setclientid, SetclientidConfirm};
    matches!(opcode, OpenConfirm | ReleaseLockowner | Renew | Setclientid | SetclientidConfirm)
}

pub(crate) fn needs_no_session(opcode: Opcode) -> bool {
    use Opcode::{BindConnToSession, CreateSession, DestroyClientid, DestroySession, ExchangeId};
    matches!(
        opcode,
        BindConnToSession | CreateSession | DestroyClientid | DestroySession | ExchangeId
    )
}

fn is_put(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Putfh | Opcode::Putrootfh | Opcode::Putpubfh)
}

pub(crate) fn is_secinfo(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Secinfo | Opcode::SecinfoNoName)
}

/// Whether the operation, or the next, asks which security flavours to use.
pub(crate) fn negotiates(opcode: Opcode, next: Option<Opcode>) -> bool {
    is_secinfo(opcode) || is_put(opcode) && next.is_some_and(is_secinfo)
}

/// False if it is about the client, or about this server's root.
pub(crate) fn can_be_forwarded(opcode: Opcode) -> bool {
    use Opcode::{
        BackchannelCtl, Delegpurge, FreeStateid, Putpubfh, Putrootfh, ReclaimComplete,
        ReleaseLockowner, Renew, Sequence, SetSsv, Setclientid, SetclientidConfirm, TestStateid,
    };
    let stays = matches!(
        opcode,
        BackchannelCtl
            | Delegpurge
            | FreeStateid
            | Putpubfh
            | Putrootfh
            | ReclaimComplete
            | ReleaseLockowner
            | Renew
            | Sequence
            | SetSsv
            | Setclientid
            | SetclientidConfirm
            | TestStateid
    );
    !stays && !needs_no_session(opcode)
}

/// Whether it needs the object of the current filehandle.
pub(crate) fn uses_current(opcode: Opcode) -> bool {
    can_be_forwarded(opcode)
        && !matches!(opcode, Opcode::Putfh | Opcode::Savefh | Opcode::Restorefh)
}

/// False if the operation changes a file, an open or a lock.
pub(crate) fn is_idempotent(opcode: Opcode) -> bool {
    !matches!(
        opcode,
        Opcode::Allocate
            | Opcode::Clone
            | Opcode::Close
            | Opcode::Copy
            | Opcode::Create
            | Opcode::Deallocate
            | Opcode::Delegreturn
            | Opcode::Link
            | Opcode::Lock
            | Opcode::Locku
            | Opcode::Open
            | Opcode::OpenConfirm
            | Opcode::OpenDowngrade
            | Opcode::Remove
            | Opcode::Removexattr
            | Opcode::Rename
            | Opcode::Setattr
            | Opcode::Setxattr
            | Opcode::Write
    )
}

/// The result of an operation that failed with nothing more to say.
pub(crate) fn failure(opcode: Opcode, status: Status) -> OpResult {
    match opcode {
        Opcode::Setattr => OpResult::Setattr(SetattrRes { status, attrs_set: Vec::new() }),
        Opcode::Lock => OpResult::Lock(LockRes::Other(status)),
        Opcode::Lockt => OpResult::Lockt(LocktRes::Other(status)),
        Opcode::Setclientid => OpResult::Setclientid(SetclientidRes::Other(status)),
        // On the wire, every other operation's error is its status alone.
        _ => OpResult::Other(opcode, status),
    }
}
