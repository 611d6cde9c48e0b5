//! The connection, and COMPOUND.

use std::net::{SocketAddr, TcpStream};
use std::process;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use nfs4_proto::{
    ClientOwner, CompoundHeader, NFS_PROGRAM, NFS_VERSION, Op, OpResult, PROC_COMPOUND, SequenceRes,
};
use onc_rpc::{ClientError, Credential, Procedure, SysCredential};
use xdr_codec::Encoder;

use super::{Reply, Session, connect_from_reserved_port};

pub const COMPOUND: Procedure =
    Procedure { program: NFS_PROGRAM, version: NFS_VERSION, number: PROC_COMPOUND };

/// One NFS client on one connection. It calls as root until told otherwise.
///
/// The fields are public so that a test can make the client lie, or share its state with another.
pub struct Client {
    pub rpc: onc_rpc::Client,
    pub minor_version: u32,
    /// Unique to this client. The same name with a new verifier is the client after a reboot.
    pub owner: ClientOwner,
    /// Zero until [`Client::establish`].
    pub client_id: u64,
    pub session: Option<Session>,
    /// How often a [`Client::retransmitting`] client has sent a call again.
    pub retransmissions: u64,
    connect: Option<Connect>,
    last: Option<Sent>,
}

type Connect = Box<dyn FnMut() -> TcpStream + Send + Sync>;

#[derive(Clone)]
struct Sent {
    xid: u32,
    args: Encoder,
    /// The sequence number, if SEQUENCE was added for the caller.
    sequence: Option<u32>,
}

impl Client {
    #[track_caller]
    pub fn connect(server: SocketAddr, minor_version: u32) -> Self {
        Self::new(TcpStream::connect(server).expect("cannot connect"), minor_version)
    }

    #[track_caller]
    pub fn connect_reserved(server: SocketAddr, minor_version: u32) -> Self {
        let stream = connect_from_reserved_port(server);
        Self::new(stream.expect("cannot connect from a reserved port"), minor_version)
    }

    pub fn new(stream: TcpStream, minor_version: u32) -> Self {
        let owner = ClientOwner { verifier: [1; 8], name: unique_name("client") };
        let rpc = rpc_client(stream);
        let mut client = Self {
            rpc,
            minor_version,
            owner,
            client_id: 0,
            session: None,
            retransmissions: 0,
            connect: None,
            last: None,
        };
        client.set_user(0, 0, &[]);
        client
    }

    /// A client that, like a hard mount, answers a broken connection or a timeout by calling
    /// `connect` and sending the request again, on the same slot with the same sequence number.
    /// A stream's own read timeout is kept.
    pub fn retransmitting(
        mut connect: impl FnMut() -> TcpStream + Send + Sync + 'static,
        minor_version: u32,
    ) -> Self {
        let client = Self::new(connect(), minor_version);
        Self { connect: Some(Box::new(connect)), ..client }
    }

    /// Goes on over another connection, as the same client with the same session.
    pub fn reconnect(&mut self, stream: TcpStream) {
        let credential = self.rpc.credential().clone();
        self.rpc = rpc_client(stream);
        self.rpc.set_credential(credential);
    }

    pub fn set_user(&mut self, uid: u32, gid: u32, groups: &[u32]) {
        let sys = SysCredential { uid, gid, groups: groups.to_vec(), machine: b"wire".to_vec() };
        self.rpc.set_credential(Credential::Sys(sys));
    }

    /// Runs `ops`. With a session, SEQUENCE goes first, and its result is not among the results.
    #[track_caller]
    pub fn compound(&mut self, ops: Vec<Op>) -> Reply {
        self.try_compound(ops).expect("COMPOUND got no results")
    }

    pub fn try_compound(&mut self, mut ops: Vec<Op>) -> Result<Reply, ClientError> {
        if let Some(session) = &self.session {
            ops.insert(0, Op::Sequence(session.next(!ops.iter().any(has_large_result))));
        }
        let sequence = self.session.map(|session| session.sequence);
        self.exchange(self.encode(&ops), sequence)
    }

    /// Runs exactly `ops`, without adding SEQUENCE.
    #[track_caller]
    pub fn compound_bare(&mut self, ops: Vec<Op>) -> Reply {
        self.compound_raw(self.encode(&ops))
    }

    /// Sends anything as the arguments of COMPOUND.
    #[track_caller]
    pub fn compound_raw(&mut self, args: Encoder) -> Reply {
        self.exchange(args, None).expect("COMPOUND got no results")
    }

    /// Sends the last COMPOUND again, with the same xid, slot and sequence number.
    #[track_caller]
    pub fn resend(&mut self) -> Reply {
        let Sent { xid, args, sequence } = self.last.clone().expect("nothing has been sent");
        self.rpc.send_as(xid, COMPOUND, args).expect("cannot send");
        self.finish(xid, sequence).expect("COMPOUND got no results")
    }

    /// The arguments of a COMPOUND of exactly `ops`, to be damaged or pipelined.
    pub fn encode(&self, ops: &[Op]) -> Encoder {
        let (minor_version, count) = (self.minor_version, ops.len() as u32);
        let mut args = Encoder::new();
        args.put(&CompoundHeader { tag: Bytes::new(), minor_version, count });
        ops.iter().for_each(|op| args.put(op));
        args
    }

    fn exchange(&mut self, args: Encoder, sequence: Option<u32>) -> Result<Reply, ClientError> {
        loop {
            let sent = self.rpc.send(COMPOUND, args.clone()).map_err(ClientError::from);
            let outcome = sent.and_then(|xid| {
                self.last = Some(Sent { xid, args: args.clone(), sequence });
                self.finish(xid, sequence)
            });
            let (Err(ClientError::Io(_)), Some(connect)) = (&outcome, &mut self.connect) else {
                return outcome;
            };
            let stream = connect();
            self.reconnect(stream);
            self.retransmissions += 1;
        }
    }

    fn finish(&mut self, xid: u32, sequence: Option<u32>) -> Result<Reply, ClientError> {
        let mut reply = Reply::decode(self.rpc.results_of(xid)?);
        let (Some(sent), Some(&OpResult::Sequence(result))) = (sequence, reply.results.first())
        else {
            return Ok(reply);
        };
        reply.results.remove(0);
        // A slot moves on only when SEQUENCE succeeds (RFC 8881, section 2.10.6.1.2).
        if let (SequenceRes::Ok(granted), Some(session)) = (result, &mut self.session) {
            session.sequence = sent.wrapping_add(1);
            reply.sequence = Some(granted);
        }
        Ok(reply)
    }
}

fn rpc_client(stream: TcpStream) -> onc_rpc::Client {
    let configure = || {
        let own_timeout = stream.read_timeout()?;
        let mut client = onc_rpc::Client::from_tcp(stream)?;
        if own_timeout.is_some() {
            client.stream().set_read_timeout(own_timeout)?;
            client.stream().set_write_timeout(own_timeout)?;
        }
        std::io::Result::Ok(client)
    };
    configure().expect("cannot set the socket's options")
}

/// Whether the result could be more than a session caches.
fn has_large_result(op: &Op) -> bool {
    use Op::{Getxattr, Listxattrs, Read, ReadPlus, Readdir, Readlink};
    matches!(op, Read(_) | ReadPlus(_) | Readdir(_) | Readlink | Getxattr(_) | Listxattrs(_))
}

pub(super) fn unique_name(kind: &str) -> Bytes {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    format!("wire {kind} {}.{}", process::id(), NEXT.fetch_add(1, Ordering::Relaxed)).into()
}
