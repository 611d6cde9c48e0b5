//! Byte-range locks.

use nfs4_proto::*;

use super::files::advance_seqid;
use super::{Client, OpenFile};

/// A write lock on every byte that a file has or will have.
pub const WHOLE_FILE: Lock = Lock::write(0, u64::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    pub kind: LockType,
    pub offset: u64,
    pub length: u64,
}

impl Lock {
    pub const fn read(offset: u64, length: u64) -> Self {
        Self { kind: LockType::Read, offset, length }
    }

    pub const fn write(offset: u64, length: u64) -> Self {
        Self { kind: LockType::Write, offset, length }
    }
}

impl Client {
    pub fn lock(&mut self, file: &mut OpenFile, lock: Lock) -> Result<(), Status> {
        self.request_lock(file, lock, false)
    }

    pub fn reclaim_lock(&mut self, file: &mut OpenFile, lock: Lock) -> Result<(), Status> {
        self.request_lock(file, lock, true)
    }

    pub fn unlock(&mut self, file: &mut OpenFile, lock: Lock) -> Result<(), Status> {
        let Lock { kind, offset, length } = lock;
        let stateid = file.lock_stateid.expect("the file was never locked");
        let args = LockuArgs { kind, seqid: file.lock_seqid, stateid, offset, length };
        let reply = self.on(&file.handle, [Op::Locku(args)]);
        advance_seqid(&mut file.lock_seqid, &reply, Opcode::Locku);
        file.lock_stateid = Some(reply.stateid()?);
        Ok(())
    }

    /// The lock of another owner that stands in the way of `lock`, if there is one.
    pub fn test_lock(&mut self, file: &OpenFile, lock: Lock) -> Result<Option<LockDenied>, Status> {
        let Lock { kind, offset, length } = lock;
        let args = LocktArgs { kind, offset, length, owner: file.lock_owner.clone() };
        let reply = self.on(&file.handle, [Op::Lockt(args)]);
        match reply.results.last() {
            Some(OpResult::Lockt(LocktRes::Denied(holder))) => Ok(Some(holder.clone())),
            _ => reply.ok().map(|()| None),
        }
    }

    fn request_lock(
        &mut self,
        file: &mut OpenFile,
        lock: Lock,
        reclaim: bool,
    ) -> Result<(), Status> {
        let Lock { kind, offset, length } = lock;
        let args = LockArgs { kind, reclaim, offset, length, locker: locker(file) };
        let reply = self.on(&file.handle, [Op::Lock(args)]);
        if file.lock_stateid.is_none() {
            advance_seqid(&mut file.seqid, &reply, Opcode::Lock);
        }
        advance_seqid(&mut file.lock_seqid, &reply, Opcode::Lock);
        file.lock_stateid = Some(reply.lock()?);
        Ok(())
    }
}

fn locker(file: &OpenFile) -> Locker {
    match file.lock_stateid {
        Some(stateid) => Locker::Known(KnownLocker { stateid, seqid: file.lock_seqid }),
        None => Locker::New(NewLocker {
            open_seqid: file.seqid,
            open_stateid: file.stateid,
            lock_seqid: file.lock_seqid,
            owner: file.lock_owner.clone(),
        }),
    }
}
