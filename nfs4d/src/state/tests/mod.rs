//! The state machine in virtual time, with a map in place of the journal.

mod clients;
mod delegations;
mod escort;
mod leases;
mod limits;
mod locks;
mod owners;
mod random;
mod restart;
mod services;
mod shares;
mod slots;
mod visitors;

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::{ObjectGeneration, ObjectId, ObjectRef, ObjectSpace};
use nfs4_proto::{
    CallbackParameters, CallbackSecurity, ChannelAttrs, ClientConfirmation, ClientOwner,
    CreateSessionArgs, CreateSessionOk, NetAddress, SESSION_BACK_CHANNEL, SHARE_BOTH, SHARE_READ,
    SHARE_WRITE, SetclientidArgs, SetclientidRes, Stateid, Status,
};
use onc_rpc::ConnectionId;

use super::lock::LockKind::{self, Exclusive, Shared};
use super::*;
use crate::limits::COURTESY;
use crate::status::Result;

const LEASE: Duration = Duration::from_secs(90);
const SECOND: Duration = Duration::from_secs(1);
const ROOT: Principal = Principal::User(0);
const STRANGER: Principal = Principal::User(7);
const CONNECTION: ConnectionId = ConnectionId(1);
const ANONYMOUS: Stateid = Stateid { seqid: 0, other: [0; 12] };

const FILE: FileKey = file(1);
const OTHER_FILE: FileKey = file(2);

const READ: Share = Share { access: SHARE_READ, deny: 0 };
const WRITE: Share = Share { access: SHARE_WRITE, deny: 0 };
const BOTH: Share = Share { access: SHARE_BOTH, deny: 0 };
const SOLE_WRITER: Share = Share { access: SHARE_BOTH, deny: SHARE_WRITE };

const CHANNEL: ChannelAttrs = ChannelAttrs {
    header_pad_bytes: 0,
    request_bytes: 4096,
    response_bytes: 4096,
    cached_response_bytes: 1024,
    operations: 8,
    slots: 4,
    rdma_reads: Vec::new(),
};

const fn file(id: u64) -> FileKey {
    let object = ObjectRef { id: ObjectId(id), generation: ObjectGeneration(0) };
    FileKey { space: ObjectSpace(1), object }
}

const fn bytes(first: u64, last: u64) -> Range {
    Range { first, last }
}

/// `boot` counts the client's own restarts.
fn owner(name: &str, boot: u8) -> ClientOwner {
    ClientOwner { verifier: [boot; 8], name: name.to_owned().into() }
}

fn origin(minor_version: u32, principal: Principal) -> Origin {
    let (service, address) = (Arc::from(&b"service"[..]), Ipv4Addr::LOCALHOST.into());
    Origin { service, term: None, principal, address, minor_version }
}

/// A confirmed client, as it knows itself.
#[derive(Clone, Copy, Debug)]
struct Peer {
    id: ClientId,
    name: &'static str,
    boot: u8,
    minor_version: u32,
}

impl Peer {
    fn presenting(self, stateid: Stateid, file: FileKey) -> Use {
        Use { session_client: (self.minor_version > 0).then_some(self.id), stateid, file }
    }

    fn opener(self, owner: &str, share: Share) -> OpenRequest<'_> {
        OpenRequest {
            client: self.id,
            owner: owner.as_bytes(),
            share,
            is_reclaim: false,
            is_delegated: false,
            uid: 0,
        }
    }
}

/// An open, with one lock owner that is named after the open's owner.
#[derive(Clone, Debug)]
struct Handle {
    owner: String,
    open: Use,
    lock: Option<Use>,
}

struct World {
    state: State,
    now: Instant,
    run: u32,
    journal: HashMap<HoldKey, Hold>,
    journal_writes: usize,
    /// Every open has a clone of this as its retainer.
    retained: Arc<()>,
}

impl World {
    fn new() -> Self {
        let now = Instant::now();
        let state = State::new(Incarnation(1), LEASE, None, now);
        let (journal, retained) = Default::default();
        Self { state, now, run: 1, journal, journal_writes: 0, retained }
    }

    /// Loses everything but the journal.
    fn crash(&mut self) {
        self.crash_to_lease(LEASE);
    }

    fn crash_to_lease(&mut self, lease: Duration) {
        let previous = PreviousRun { lease: LEASE, holds: Vec::from_iter(self.journal.clone()) };
        self.run += 1;
        self.state = State::new(Incarnation(self.run), lease, Some(previous), self.now);
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.state.tick(self.now);
        self.write_journal();
    }

    fn write_journal(&mut self) {
        let batch = self.state.unwritten_holds();
        self.journal_writes += usize::from(!batch.changes.is_empty());
        for (key, hold) in batch.changes.clone() {
            match hold {
                Some(hold) => self.journal.insert(key, hold),
                None => self.journal.remove(&key),
            };
        }
        self.state.holds_written(&batch);
    }

    fn grant<T>(&mut self, step: impl Fn(&mut State, Instant) -> Result<Grant<T>>) -> Result<T> {
        match step(&mut self.state, self.now)? {
            Grant::Decided(outcome) => return Ok(outcome),
            Grant::Recalling => return Err(Status::Delay),
            Grant::Unrecorded => self.write_journal(),
        }
        match step(&mut self.state, self.now)? {
            Grant::Decided(outcome) => Ok(outcome),
            Grant::Recalling => Err(Status::Delay),
            Grant::Unrecorded => panic!("one write of the journal was not enough"),
        }
    }

    fn set_client_id(
        &mut self,
        principal: Principal,
        owner: ClientOwner,
    ) -> Result<ClientConfirmation> {
        let callback_address = NetAddress { netid: "tcp".into(), address: "127.0.0.1.4.0".into() };
        let args =
            SetclientidArgs { owner, callback_program: 1, callback_address, callback_ident: 0 };
        match self.state.set_client_id(origin(0, principal), &args, self.now)? {
            SetclientidRes::Ok(confirmation) => Ok(confirmation),
            refusal => Err(refusal.discriminant()),
        }
    }

    fn exchange_id(
        &mut self,
        principal: Principal,
        owner: ClientOwner,
    ) -> Result<exchange::Exchanged> {
        self.state.exchange_id(origin(1, principal), &owner, false, self.now)
    }

    fn create_session(
        &mut self,
        id: ClientId,
        sequence: u32,
        fore: ChannelAttrs,
    ) -> Result<CreateSessionOk> {
        let callback =
            CallbackParameters { program_number: 1, security: vec![CallbackSecurity::None] };
        let args = CreateSessionArgs {
            client_id: id.0,
            sequence,
            flags: SESSION_BACK_CHANNEL,
            fore,
            back: CHANNEL,
            callback,
        };
        self.state.create_session(ROOT, CONNECTION, &args, self.now)
    }

    /// A client that is confirmed, but has not said that it is done reclaiming.
    fn establish(&mut self, name: &'static str, boot: u8, minor_version: u32) -> Peer {
        let id = if minor_version == 0 {
            let confirmation = self.set_client_id(ROOT, owner(name, boot)).unwrap();
            self.state.confirm_client_id(ROOT, confirmation, self.now).unwrap();
            ClientId(confirmation.client_id)
        } else {
            let offer = self.exchange_id(ROOT, owner(name, boot)).unwrap();
            self.create_session(offer.client, offer.sequence, CHANNEL).unwrap();
            offer.client
        };
        Peer { id, name, boot, minor_version }
    }

    fn done_reclaiming(&mut self, peer: Peer) -> Peer {
        if peer.minor_version > 0 {
            self.state.reclaim_complete(peer.id).unwrap();
        }
        peer
    }

    fn join(&mut self, name: &'static str, minor_version: u32) -> Peer {
        let peer = self.establish(name, 0, minor_version);
        self.done_reclaiming(peer)
    }

    /// The same run of the client, after the server has forgotten it.
    fn come_back(&mut self, peer: Peer) -> Peer {
        self.establish(peer.name, peer.boot, peer.minor_version)
    }

    fn reboot(&mut self, peer: Peer) -> Peer {
        self.establish(peer.name, peer.boot + 1, peer.minor_version)
    }

    fn renew(&mut self, peer: Peer) -> Result<()> {
        self.state.renew(peer.id, self.now)
    }

    fn open_unconfirmed(&mut self, request: OpenRequest, file: FileKey) -> Result<open::Opened> {
        let retained = self.retained.clone();
        self.grant(|state, now| state.open(request, file, || Box::new(retained.clone()), now))
    }

    fn open_as(&mut self, peer: Peer, request: OpenRequest, file: FileKey) -> Result<Handle> {
        let opened = self.open_unconfirmed(request, file)?;
        let mut open = peer.presenting(opened.stateid, file);
        if opened.needs_confirming {
            open.stateid = self.state.confirm_open(open, self.now)?;
        }
        Ok(Handle { owner: request.owner.escape_ascii().to_string(), open, lock: None })
    }

    fn open(&mut self, peer: Peer, file: FileKey, share: Share) -> Result<Handle> {
        self.open_as(peer, peer.opener("owner", share), file)
    }

    fn reclaim(&mut self, peer: Peer, file: FileKey, share: Share) -> Result<Handle> {
        self.open_as(peer, OpenRequest { is_reclaim: true, ..peer.opener("owner", share) }, file)
    }

    fn close(&mut self, handle: &Handle) -> Result<Stateid> {
        self.state.close(handle.open, self.now)
    }

    fn io(&mut self, used: Use, access: u32) -> Result<()> {
        self.grant(|state, now| state.check_io(used, access, now)).map(drop)
    }

    fn lock_as(
        &mut self,
        handle: &mut Handle,
        kind: LockKind,
        range: Range,
        is_reclaim: bool,
    ) -> Result<()> {
        let used = handle.lock.unwrap_or(handle.open);
        let new_owner = handle.lock.is_none().then_some(handle.owner.as_bytes());
        let request = LockRequest { used, new_owner, kind, range, is_reclaim, needs_record: true };
        let stateid = self.grant(|state, now| state.lock(request, now))?.or(Err(Status::Denied))?;
        handle.lock = Some(Use { stateid, ..used });
        Ok(())
    }

    fn lock(&mut self, handle: &mut Handle, kind: LockKind, range: Range) -> Result<()> {
        self.lock_as(handle, kind, range, false)
    }

    fn reclaim_lock(&mut self, handle: &mut Handle, range: Range) -> Result<()> {
        self.lock_as(handle, Exclusive, range, true)
    }

    fn unlock(&mut self, handle: &mut Handle, range: Range) -> Result<()> {
        let used = handle.lock.as_mut().ok_or(Status::BadStateid)?;
        used.stateid = self.state.unlock(*used, range, self.now)?;
        Ok(())
    }

    /// Opens the file, and takes an exclusive lock.
    fn hold(&mut self, peer: Peer, file: FileKey, range: Range) -> Result<Handle> {
        let mut handle = self.open(peer, file, BOTH)?;
        self.lock(&mut handle, Exclusive, range).map(|()| handle)
    }

    fn reclaim_hold(&mut self, peer: Peer, file: FileKey, range: Range) -> Result<Handle> {
        let mut handle = self.reclaim(peer, file, BOTH)?;
        self.reclaim_lock(&mut handle, range).map(|()| handle)
    }

    fn retained_files(&mut self) -> usize {
        self.state.take_released();
        Arc::strong_count(&self.retained) - 1
    }

    /// Lets every client time out, and checks that nothing is left anywhere.
    fn assert_drains(&mut self) {
        self.pass(LEASE + COURTESY + SECOND);
        assert_eq!(self.retained_files(), 0);
        let State { clients, names, sessions, owners, opens, closed, locks, files, .. } =
            &self.state;
        assert_eq!([clients.len(), names.len(), sessions.len(), owners.len()], [0; 4]);
        assert_eq!([opens.len(), closed.len(), locks.len(), files.len()], [0; 4]);
        let delegations = &self.state.delegations;
        assert!(delegations.all.is_empty() && delegations.by_file.is_empty());
        assert!(delegations.recalls.is_empty() && delegations.bereft.is_empty());
        assert_eq!((self.state.weight, self.state.slot_count), (0, 0));
        assert!(self.state.holds.is_empty() && self.state.reclaims.is_empty());
        assert_eq!(self.journal, HashMap::new());
    }
}

/// Runs a scenario for a client without sessions and for one with.
fn on_both(scenario: impl Fn(&mut World, u32)) {
    for minor_version in [0, 1] {
        println!("minor version {minor_version}");
        let mut world = World::new();
        scenario(&mut world, minor_version);
        world.assert_drains();
    }
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T>, status: Status) {
    assert_eq!(result.unwrap_err(), status);
}
