//! An NFS server in this process, and its clients.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fileset::{FilesetId, HandleKey, Store};
use integration::wire::{CHANNEL, Reply, Session};
use nfs4_proto::*;
use nfs4d::{
    Cell, Copies, Enquiry, Fileset, Holder, Incarnation, Reach, Rules, Server, ServiceIdentity,
    Settings, Undelivered, Unlocatable,
};
use onc_rpc::{Call, Connection, Credential, Program, SysCredential};
use xdr_codec::{Encode, Encoder};

use crate::pool::{MAIN, Pool, USER};

pub(crate) const KEY: HandleKey = HandleKey([7; 32]);
pub(crate) const PEER: Holder = Holder(2);
/// The only host that is admitted. No callback can connect to it.
const HOST: &str = "224.0.0.1";

/// Where the one fileset is.
pub(crate) enum Place {
    Here(Arc<dyn Store>),
    /// At a holder, which this answers for.
    Away(Box<dyn Fn(Bytes) -> Option<Bytes> + Send + Sync>),
}

struct OneFileset(Arc<Fileset>, Place);

impl Cell for OneFileset {
    fn root(&self) -> FilesetId {
        MAIN
    }

    fn fileset(&self, id: FilesetId) -> Option<Arc<Fileset>> {
        (id == MAIN).then(|| self.0.clone())
    }

    fn locations(&self, _: FilesetId, _: Enquiry) -> Result<Vec<nfs4d::Location>, Unlocatable> {
        Ok(Vec::new())
    }

    fn holder(&self, _: FilesetId) -> Option<Holder> {
        self.0.store.is_none().then_some(PEER)
    }

    fn send(
        &self,
        _: FilesetId,
        _: Holder,
        message: Bytes,
        _: Duration,
    ) -> Result<Bytes, Undelivered> {
        let Place::Away(answer) = &self.1 else { return Err(Undelivered::NotSent) };
        answer(message).ok_or(Undelivered::NotSent)
    }

    fn account(&self, _: &nfs4d::Served) {}

    fn own_service(&self) -> ServiceIdentity {
        ServiceIdentity { owner: b"fuzz"[..].into(), scope: b"fuzz"[..].into() }
    }
}

pub(crate) struct Rig {
    pub server: Arc<Server>,
    connection: Arc<Connection>,
    calls: u32,
}

pub(crate) struct Client {
    pub minor_version: u32,
    pub id: u64,
    pub session: Option<Session>,
}

impl Rig {
    pub(crate) fn holding(pool: &Pool, incarnation: u32) -> Self {
        Self::new(Place::Here(pool.store()), pool.dir.path().join("locks.db"), incarnation)
    }

    pub(crate) fn new(place: Place, journal: PathBuf, incarnation: u32) -> Self {
        let store = if let Place::Here(store) = &place { Some(store.clone()) } else { None };
        let fileset = Fileset {
            id: MAIN,
            generation: Default::default(),
            key: KEY,
            rules: Rules::new(vec![HOST.parse().unwrap()]).into(),
            object_rules: None,
            mount_paths: None,
            store,
            arbiter: None,
            junctions: Default::default(),
            mounted_at: None,
            reach: Reach::Forward,
            has_moved: false,
            copies: Copies::None,
            may_delegate: false,
            gate: None,
            kin: Default::default(),
        };
        let settings = Settings {
            lease: Duration::from_secs(3600),
            incarnation: Incarnation(incarnation),
            journal,
            id_domain: None,
            host_limits: Default::default(),
        };
        let server = Server::new(Arc::new(OneFileset(fileset.into(), place)), &settings).unwrap();
        let peer = SocketAddr::new(HOST.parse().unwrap(), 700);
        Self { server, connection: Connection::new(peer, peer).into(), calls: 0 }
    }

    /// Sends `ops`, which are said to be `count` operations. `None` if RPC is to refuse them.
    pub(crate) fn call(&mut self, client: &Client, count: u32, ops: &[u8]) -> Option<Bytes> {
        let (mut args, minor_version) = (Encoder::new(), client.minor_version);
        let count = count + u32::from(client.session.is_some());
        args.put(&CompoundHeader { tag: Bytes::new(), minor_version, count });
        client.session.iter().for_each(|it| args.put(&Op::Sequence(it.next(false))));
        args.put_raw(Bytes::copy_from_slice(ops));
        self.calls += 1;
        let call = Call {
            connection: self.connection.clone(),
            xid: self.calls,
            procedure: PROC_COMPOUND,
            credential: Credential::Sys(SysCredential {
                uid: USER,
                gid: USER,
                ..Default::default()
            }),
            record_bytes: args.len(),
            args: args.into_bytes(),
        };
        self.server.call(call).ok().map(Encoder::into_bytes)
    }

    pub(crate) fn send(&mut self, client: &mut Client, ops: &[Op]) -> Reply {
        let reply = judge(self.call(client, ops.len() as u32, &encode(ops)).unwrap());
        let has_moved_on = reply.status_of(Opcode::Sequence) == Some(Status::Ok);
        client.session.iter_mut().for_each(|it| it.sequence += u32::from(has_moved_on));
        reply
    }

    /// Any earlier client with the name has rebooted.
    pub(crate) fn establish(&mut self, name: &str, minor_version: u32) -> Option<Client> {
        let name = format!("{name} {minor_version}").into();
        let owner = ClientOwner { verifier: u64::from(self.calls).to_be_bytes(), name };
        let mut client = Client { minor_version, id: 0, session: None };
        if minor_version == 0 {
            let told = self.send(&mut client, &[setclientid(owner)]).setclientid().ok()?;
            self.send(&mut client, &[Op::SetclientidConfirm(told)]).ok().ok()?;
            return Some(Client { id: told.client_id, ..client });
        }
        let offer = self.send(&mut client, &[exchange_id(owner)]).exchange_id().ok()?;
        let create = create_session(offer.client_id, offer.sequence);
        let id = self.send(&mut client, &[create]).create_session().ok()?.session;
        (client.id, client.session) = (offer.client_id, Some(Session { id, slot: 0, sequence: 1 }));
        self.send(&mut client, &[Op::ReclaimComplete(false)]).ok().ok()?;
        Some(client)
    }

    pub(crate) fn root(&mut self, client: &mut Client) -> Filehandle {
        self.send(client, &[Op::Putrootfh, Op::Getfh]).handle().unwrap()
    }
}

/// Whatever a client sends, the reply is well-formed and does not blame the server.
pub(crate) fn judge(reply: Bytes) -> Reply {
    let reply = Reply::decode(reply);
    assert!(!matches!(reply.status, Status::Io | Status::Serverfault), "{reply:?}");
    reply
}

pub(crate) fn encode(ops: &[Op]) -> Vec<u8> {
    ops.iter().flat_map(Encode::to_bytes).collect()
}

pub(crate) fn setclientid(owner: ClientOwner) -> Op {
    let callback_address =
        NetAddress { netid: "tcp".into(), address: format!("{HOST}.0.0").into() };
    Op::Setclientid(SetclientidArgs {
        owner,
        callback_program: 0,
        callback_address,
        callback_ident: 0,
    })
}

pub(crate) fn exchange_id(owner: ClientOwner) -> Op {
    Op::ExchangeId(ExchangeIdArgs {
        owner,
        flags: 0,
        protection: Protection::None,
        implementation: vec![],
    })
}

pub(crate) fn create_session(client_id: u64, sequence: u32) -> Op {
    let callback = CallbackParameters { program_number: 0, security: vec![CallbackSecurity::None] };
    Op::CreateSession(CreateSessionArgs {
        client_id,
        sequence,
        flags: 0,
        fore: CHANNEL,
        back: CHANNEL,
        callback,
    })
}

/// Of the file `f` in the current directory, for reading and writing.
pub(crate) fn open(client_id: u64) -> Op {
    Op::Open(OpenArgs {
        seqid: 0,
        share_access: 3,
        share_deny: 0,
        owner: StateOwner { client_id, name: "first".into() },
        create: Some(CreateHow::Unchecked(integration::wire::fattr(&[]))),
        claim: OpenClaim::Name("f".into()),
    })
}
