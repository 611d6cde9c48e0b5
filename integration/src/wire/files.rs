//! Opens and file data.

use bytes::Bytes;
use nfs4_proto::*;

use super::client::unique_name;
use super::{Client, Reply, bytes, fattr};

/// Stands for no open at all (RFC 8881, section 8.2.3).
pub const ANONYMOUS_STATEID: Stateid = Stateid { seqid: 0, other: [0; 12] };

/// How to open a file. `access` and `deny` are `SHARE_` bits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub access: u32,
    pub deny: u32,
    pub create: Option<CreateHow>,
}

impl Open {
    pub const READ: Self = Self { access: SHARE_READ, deny: 0, create: None };
    pub const WRITE: Self = Self { access: SHARE_WRITE, deny: 0, create: None };
    pub const BOTH: Self = Self { access: SHARE_BOTH, deny: 0, create: None };

    /// For reading and writing a file that must not exist yet.
    pub fn create(mode: u32) -> Self {
        Self { create: Some(CreateHow::Guarded(fattr(&[(Attr::Mode, &mode)]))), ..Self::BOTH }
    }

    #[must_use]
    pub fn denying(self, deny: u32) -> Self {
        Self { deny, ..self }
    }
}

/// An open with an open owner and a lock owner of its own, so it conflicts with every other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenFile {
    pub handle: Filehandle,
    pub stateid: Stateid,
    pub access: u32,
    pub deny: u32,
    pub owner: StateOwner,
    /// What the open owner's next operation carries in 4.0.
    pub seqid: u32,
    pub lock_owner: StateOwner,
    pub lock_seqid: u32,
    /// `None` until a lock has been granted.
    pub lock_stateid: Option<Stateid>,
}

impl OpenFile {
    /// For I/O with the [`ANONYMOUS_STATEID`].
    pub fn anonymous(handle: Filehandle) -> Self {
        let owner = StateOwner { client_id: 0, name: Bytes::new() };
        Self {
            handle,
            stateid: ANONYMOUS_STATEID,
            access: SHARE_BOTH,
            deny: 0,
            owner: owner.clone(),
            seqid: 0,
            lock_owner: owner,
            lock_seqid: 0,
            lock_stateid: None,
        }
    }
}

impl Client {
    pub fn open(
        &mut self,
        dir: &Filehandle,
        name: impl AsRef<[u8]>,
        how: Open,
    ) -> Result<OpenFile, Status> {
        let owners = [unique_name("open owner"), unique_name("lock owner")];
        self.open_as(owners, dir, OpenClaim::Name(bytes(name)), how)
    }

    /// Needs 4.1.
    pub fn open_handle(&mut self, file: &Filehandle, how: Open) -> Result<OpenFile, Status> {
        let owners = [unique_name("open owner"), unique_name("lock owner")];
        self.open_as(owners, file, OpenClaim::Handle, how)
    }

    /// Claims `file` again from a server that has restarted. Its locks are reclaimed separately.
    pub fn reclaim(&mut self, file: &OpenFile) -> Result<OpenFile, Status> {
        let owners = [file.owner.name.clone(), file.lock_owner.name.clone()];
        let how = Open { access: file.access, deny: file.deny, create: None };
        self.open_as(owners, &file.handle, OpenClaim::Previous(DelegationType::None), how)
    }

    pub fn close(&mut self, file: OpenFile) -> Result<(), Status> {
        let args = CloseArgs { seqid: file.seqid, stateid: file.stateid };
        self.on(&file.handle, [Op::Close(args)]).ok()
    }

    /// One READ, which may be short.
    pub fn read(&mut self, file: &OpenFile, offset: u64, count: u32) -> Result<ReadOk, Status> {
        self.on(&file.handle, [Op::Read(ReadArgs { stateid: file.stateid, offset, count })]).read()
    }

    pub fn read_to_end(&mut self, file: &OpenFile) -> Result<Vec<u8>, Status> {
        let mut contents = Vec::new();
        loop {
            let ReadOk { eof, data } = self.read(file, contents.len() as u64, 1 << 20)?;
            contents.extend_from_slice(&data);
            if eof {
                return Ok(contents);
            }
            assert!(!data.is_empty(), "READ makes no progress at {}", contents.len());
        }
    }

    /// One FILE_SYNC WRITE, which may be short.
    pub fn write(
        &mut self,
        file: &OpenFile,
        offset: u64,
        data: impl AsRef<[u8]>,
    ) -> Result<WriteOk, Status> {
        self.write_as(StableHow::FileSync, file, offset, data)
    }

    pub fn write_as(
        &mut self,
        stable: StableHow,
        file: &OpenFile,
        offset: u64,
        data: impl AsRef<[u8]>,
    ) -> Result<WriteOk, Status> {
        let args = WriteArgs { stateid: file.stateid, offset, stable, data: bytes(data) };
        self.on(&file.handle, [Op::Write(args)]).write()
    }

    pub fn commit(&mut self, file: &OpenFile) -> Result<Verifier, Status> {
        self.on(&file.handle, [Op::Commit(CommitArgs { offset: 0, count: 0 })]).commit()
    }

    /// SETATTR of the size.
    pub fn truncate(&mut self, file: &OpenFile, size: u64) -> Result<(), Status> {
        let args = SetattrArgs { stateid: file.stateid, attrs: fattr(&[(Attr::Size, &size)]) };
        self.on(&file.handle, [Op::Setattr(args)]).ok()
    }

    /// Needs 4.2, as do [`Self::deallocate`] and [`Self::clone_range`].
    pub fn allocate(&mut self, file: &OpenFile, offset: u64, length: u64) -> Result<(), Status> {
        let args = SpaceArgs { stateid: file.stateid, offset, length };
        self.on(&file.handle, [Op::Allocate(args)]).ok()
    }

    pub fn deallocate(&mut self, file: &OpenFile, offset: u64, length: u64) -> Result<(), Status> {
        let args = SpaceArgs { stateid: file.stateid, offset, length };
        self.on(&file.handle, [Op::Deallocate(args)]).ok()
    }

    /// CLONE. A `count` of zero reaches to the end of the source.
    pub fn clone_range(
        &mut self,
        (source, source_offset): (&OpenFile, u64),
        (target, target_offset): (&OpenFile, u64),
        count: u64,
    ) -> Result<(), Status> {
        let (source_stateid, target_stateid) = (source.stateid, target.stateid);
        let args =
            CloneArgs { source_stateid, target_stateid, source_offset, target_offset, count };
        self.on(&source.handle, [Op::Savefh, Op::Putfh(target.handle.clone()), Op::Clone(args)])
            .ok()
    }

    fn open_as(
        &mut self,
        owner_names: [Bytes; 2],
        current: &Filehandle,
        claim: OpenClaim,
        Open { access, deny, create }: Open,
    ) -> Result<OpenFile, Status> {
        let [owner, lock_owner] =
            owner_names.map(|name| StateOwner { client_id: self.client_id, name });
        let (share_access, share_deny) = (access, deny);
        let args =
            OpenArgs { seqid: 0, share_access, share_deny, owner: owner.clone(), create, claim };
        let reply = self.on(current, [Op::Open(args), Op::Getfh]);
        let (OpenOk { stateid, flags, .. }, handle) = (reply.open()?, reply.handle()?);
        let (seqid, lock_seqid, lock_stateid) = (1, 0, None);
        let file = OpenFile {
            handle,
            stateid,
            access,
            deny,
            owner,
            seqid,
            lock_owner,
            lock_seqid,
            lock_stateid,
        };
        if flags & OPEN_RESULT_CONFIRM == 0 { Ok(file) } else { self.confirm(file) }
    }

    fn confirm(&mut self, file: OpenFile) -> Result<OpenFile, Status> {
        let args = OpenConfirmArgs { stateid: file.stateid, seqid: file.seqid };
        let stateid = self.on(&file.handle, [Op::OpenConfirm(args)]).stateid()?;
        Ok(OpenFile { stateid, seqid: file.seqid + 1, ..file })
    }
}

/// Moves an owner's `seqid` on if the operation used it up (RFC 7530, section 9.1.7).
pub(super) fn advance_seqid(seqid: &mut u32, reply: &Reply, opcode: Opcode) {
    const UNSEQUENCED: [Status; 8] = [
        Status::StaleClientid,
        Status::StaleStateid,
        Status::BadStateid,
        Status::BadSeqid,
        Status::Badxdr,
        Status::Resource,
        Status::Nofilehandle,
        Status::Moved,
    ];
    if reply.status_of(opcode).is_some_and(|status| !UNSEQUENCED.contains(&status)) {
        *seqid += 1;
    }
}
