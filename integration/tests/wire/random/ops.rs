//! Well-formed operations whose arguments are often those that the server gave out.

use bytes::Bytes;
use integration::wire::{ANONYMOUS_STATEID, Reply, bytes, fattr};
use nfs4_proto::*;

/// How many handles and stateids are remembered. Few, so that they often belong together.
const REMEMBERED: usize = 4;

pub(super) struct Source {
    pub(super) seed: u64,
    pub client_id: u64,
    root: Filehandle,
    handles: Vec<Filehandle>,
    /// Each with its file.
    stateids: Vec<(Filehandle, Stateid)>,
    /// Goes with the handle that the COMPOUND starts from.
    stateid: Stateid,
}

impl Source {
    pub(super) fn new(seed: u64, client_id: u64, root: Filehandle) -> Self {
        let (handles, stateids) = (vec![root.clone()], vec![(root.clone(), ANONYMOUS_STATEID)]);
        Self { seed, client_id, root, handles, stateids, stateid: ANONYMOUS_STATEID }
    }

    /// SplitMix64, which stays the same for a seed whatever is upgraded.
    pub(super) fn below(&mut self, bound: usize) -> usize {
        self.seed = self.seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.seed ^ self.seed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Ends with GETFH, so that [`Source::learn`] knows which file a stateid is for.
    pub(super) fn compound(&mut self) -> Vec<Op> {
        let saved = self.pick(&self.handles.clone());
        let (current, stateid) = match self.below(4) {
            0 => (self.root.clone(), ANONYMOUS_STATEID),
            1 => (self.pick(&self.handles.clone()), ANONYMOUS_STATEID),
            _ => self.pick(&self.stateids.clone()),
        };
        self.stateid = stateid;
        let mut ops = vec![Op::Putfh(saved), Op::Savefh, Op::Putfh(current)];
        ops.extend((0..self.pick(&[1, 1, 1, 3])).map(|_| self.op()));
        ops.push(Op::Getfh);
        ops
    }

    pub(super) fn learn(&mut self, reply: &Reply) {
        let Some(OpResult::Getfh(BytesRes::Ok(handle))) = reply.results.last() else { return };
        if !self.handles.contains(handle) {
            remember(&mut self.handles, handle.clone());
        }
        let stateid = match &reply.results[..] {
            [.., OpResult::Open(OpenRes::Ok(OpenOk { stateid, .. })), _]
            | [.., OpResult::Lock(LockRes::Ok(stateid)), _]
            | [
                ..,
                OpResult::Locku(StateidRes::Ok(stateid))
                | OpResult::OpenConfirm(StateidRes::Ok(stateid)),
                _,
            ] => *stateid,
            _ => return,
        };
        remember(&mut self.stateids, (handle.clone(), stateid));
    }

    fn op(&mut self) -> Op {
        match self.below(4) {
            0 => self.on_names(),
            1 => self.on_data(),
            2 => self.on_state(),
            _ => self.on_attributes(),
        }
    }

    fn on_names(&mut self) -> Op {
        let (name, to) = (self.name(), self.name());
        let kinds = [
            CreateType::Directory,
            CreateType::Fifo,
            CreateType::Socket,
            CreateType::Symlink(to.clone()),
        ];
        let (cookie, max_count, attrs) = (self.number(), self.number() as u32, self.mask());
        let ops = [
            Op::Lookup(name.clone()),
            Op::Lookupp,
            Op::Restorefh,
            Op::Readlink,
            Op::Secinfo(name.clone()),
            Op::SecinfoNoName(SecinfoStyle::Parent),
            Op::Link(name.clone()),
            Op::Remove(name.clone()),
            Op::Rename(RenameArgs { from: name.clone(), to }),
            Op::Create(CreateArgs { kind: self.pick(&kinds), name, attrs: self.attrs() }),
            Op::Readdir(ReaddirArgs {
                cookie,
                cookie_verifier: [0; 8],
                dir_count: 0,
                max_count,
                attrs,
            }),
            self.open(),
            self.open(),
            self.open(),
        ];
        self.pick(&ops)
    }

    fn on_data(&mut self) -> Op {
        let (stateid, offset, length) = (self.stateid(), self.number(), self.number());
        let (source_stateid, source_offset, count) =
            (ANONYMOUS_STATEID, self.number(), length as u32);
        let range = CloneArgs {
            source_stateid,
            target_stateid: stateid,
            source_offset,
            target_offset: offset,
            count: length,
        };
        let ops = [
            Op::Read(ReadArgs { stateid, offset, count }),
            Op::ReadPlus(ReadArgs { stateid, offset, count }),
            Op::Write(WriteArgs {
                stateid,
                offset,
                stable: self.pick(StableHow::ALL),
                data: self.name(),
            }),
            Op::Commit(CommitArgs { offset, count }),
            Op::Seek(SeekArgs { stateid, offset, what: self.pick(ContentType::ALL) }),
            Op::Allocate(SpaceArgs { stateid, offset, length: length % 8192 }),
            Op::Deallocate(SpaceArgs { stateid, offset, length }),
            Op::Clone(range),
            Op::Copy(CopyArgs {
                range,
                consecutive: true,
                synchronous: false,
                source_servers: vec![],
            }),
        ];
        self.pick(&ops)
    }

    fn on_state(&mut self) -> Op {
        let (stateid, seqid, owner) = (self.stateid(), self.below(3) as u32, self.owner());
        let (kind, offset, length) = (self.pick(LockType::ALL), self.number(), self.number());
        let first = NewLocker {
            open_seqid: seqid,
            open_stateid: stateid,
            lock_seqid: 0,
            owner: owner.clone(),
        };
        let lock = |locker| Op::Lock(LockArgs { kind, reclaim: false, offset, length, locker });
        let ops = [
            lock(Locker::New(first)),
            lock(Locker::Known(KnownLocker { stateid, seqid })),
            Op::Lockt(LocktArgs { kind, offset, length, owner: owner.clone() }),
            Op::Locku(LockuArgs { kind, seqid, stateid, offset, length }),
            Op::OpenConfirm(OpenConfirmArgs { stateid, seqid }),
            Op::OpenDowngrade(OpenDowngradeArgs {
                stateid,
                seqid,
                share_access: self.below(4) as u32,
                share_deny: 0,
            }),
            Op::Close(CloseArgs { seqid, stateid }),
            Op::ReleaseLockowner(owner),
            Op::FreeStateid(stateid),
            Op::TestStateid(vec![stateid]),
        ];
        self.pick(&ops)
    }

    fn on_attributes(&mut self) -> Op {
        let ops = [
            Op::Access(self.number() as u32),
            Op::Getattr(self.mask()),
            Op::Verify(self.attrs()),
            Op::Nverify(self.attrs()),
            Op::Setattr(SetattrArgs { stateid: self.stateid(), attrs: self.attrs() }),
            Op::Getxattr(self.name()),
            Op::Setxattr(SetxattrArgs {
                how: self.pick(SetxattrHow::ALL),
                key: self.name(),
                value: self.name(),
            }),
            Op::Listxattrs(ListxattrsArgs {
                cookie: self.number(),
                max_count: self.number() as u32,
            }),
            Op::Removexattr(self.name()),
        ];
        self.pick(&ops)
    }

    fn open(&mut self) -> Op {
        let verifier = self.number().to_be_bytes();
        let hows =
            [None, Some(CreateHow::Unchecked(self.attrs())), Some(CreateHow::Exclusive(verifier))];
        let named = OpenClaim::Name(self.name());
        let claims =
            [named.clone(), named, OpenClaim::Handle, OpenClaim::Previous(DelegationType::None)];
        Op::Open(OpenArgs {
            seqid: self.below(3) as u32,
            share_access: self.pick(&[1, 2, 3, 3, 3, 0x403]),
            share_deny: self.pick(&[0, 0, 0, 0, 0, 0, 0, 2]),
            owner: self.owner(),
            create: self.pick(&hows),
            claim: self.pick(&claims),
        })
    }

    fn name(&mut self) -> Bytes {
        bytes(self.pick(&["a", "b", "c", "d", "e", "f", "g", ""]))
    }

    fn number(&mut self) -> u64 {
        self.pick(&[
            0,
            0,
            0,
            1,
            1,
            5,
            100,
            4096,
            u32::MAX.into(),
            i64::MAX as u64,
            1 << 63,
            u64::MAX,
        ])
    }

    fn owner(&mut self) -> StateOwner {
        StateOwner { client_id: self.client_id, name: self.below(50).to_string().into() }
    }

    fn stateid(&mut self) -> Stateid {
        let (own, current) = (self.stateid, Stateid { seqid: 1, ..ANONYMOUS_STATEID });
        self.pick(&[own, own, own, Stateid { seqid: 0, ..own }, current])
    }

    fn mask(&mut self) -> Bitmap {
        AttrSet::from_iter((0..6).map(|_| self.pick(Attr::ALL))).to_words()
    }

    fn attrs(&mut self) -> Fattr {
        let time = SetTime::ClientTime(Time { seconds: self.number() as i64, nanos: 999_999_999 });
        match self.below(5) {
            0 => fattr(&[(Attr::Size, &self.number())]),
            1 => fattr(&[(Attr::Mode, &(self.below(0o10000) as u32 | 0o700))]),
            2 => fattr(&[(Attr::TimeAccessSet, &time), (Attr::TimeModifySet, &time)]),
            _ => fattr(&[]),
        }
    }
}

fn remember<T>(recent: &mut Vec<T>, value: T) {
    if recent.len() == REMEMBERED {
        recent.remove(0);
    }
    recent.push(value);
}
