//! A 4.1 client that copies and allocates as little as it can, since it shares the processors with the server.

use std::io::{IoSlice, Read, Write};
use std::net::TcpStream;

use bytes::{Bytes, BytesMut};
use integration::wire::{COMPOUND, Client, Reply, Session};
use nfs4_proto::{CompoundHeader, Filehandle, Op};
use xdr_codec::{Encode, Encoder};

const LAST_FRAGMENT: u32 = 1 << 31;
/// The record mark, and the header of a reply that has results.
const RESULTS_OFFSET: usize = 28;

/// The bytes of a request and of its reply.
pub(super) type Exchange = [usize; 2];

pub(super) struct Lean {
    stream: TcpStream,
    session: Session,
    /// The header of a call, after its xid.
    preamble: Bytes,
    buffer: Bytes,
    /// Kept while it is `Some`.
    pub exchanges: Option<Vec<Exchange>>,
}

impl Lean {
    /// Takes over the connection and the session.
    pub(super) fn new(mut client: Client) -> Self {
        let words = [0, 2, COMPOUND.program, COMPOUND.version, COMPOUND.number];
        let mut preamble = Vec::from_iter(words.into_iter().flat_map(u32::to_be_bytes));
        preamble.extend(client.rpc.credential().to_bytes().iter().chain(&[0; 8]));
        Self {
            stream: client.rpc.stream().try_clone().expect("no descriptor"),
            session: client.session.expect("no session"),
            preamble: preamble.into(),
            buffer: vec![0; 8192].into(),
            exchanges: None,
        }
    }

    /// Runs PUTFH and then `ops`, which must all succeed.
    pub(super) fn on(&mut self, handle: &Filehandle, ops: &[Op]) -> Reply {
        let (xid, count) = (self.session.sequence, ops.len() as u32 + 2);
        // Linux has the replies to these kept, and no others.
        let is_kept = ops.iter().any(|op| matches!(op, Op::Open(_) | Op::Close(_) | Op::Write(_)));
        let mut call = Encoder::new();
        call.put(&xid);
        call.put_raw(self.preamble.clone());
        call.put(&CompoundHeader { tag: Bytes::new(), minor_version: 1, count });
        call.put(&Op::Sequence(self.session.next(is_kept)));
        call.put(&Op::Putfh(handle.clone()));
        ops.iter().for_each(|op| call.put(op));
        self.session.sequence += 1;
        let (sent, record) = (self.send(call), self.receive());
        self.exchanges.iter_mut().for_each(|all| all.push([sent, record.len()]));
        assert!(record[4..8] == xid.to_be_bytes() && record[12..RESULTS_OFFSET] == [0; 16]);
        let reply = Reply::decode(record.slice(RESULTS_OFFSET..));
        assert_eq!((reply.ok(), reply.results.len()), (Ok(()), count as usize));
        reply
    }

    fn send(&mut self, call: Encoder) -> usize {
        let (length, segments) = (call.len(), call.into_segments());
        let mark = (LAST_FRAGMENT | length as u32).to_be_bytes();
        let parts = [&mark[..]].into_iter().chain(segments.iter().map(|it| &it[..]));
        let mut slices = Vec::from_iter(parts.map(IoSlice::new));
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = self.stream.write_vectored(rest).expect("cannot send");
            IoSlice::advance_slices(&mut rest, written);
        }
        mark.len() + length
    }

    /// The next record with its mark. Both servers send each as one fragment.
    fn receive(&mut self) -> Bytes {
        // It is copied only if the last reply is still in use.
        let mut buffer = BytesMut::from(std::mem::take(&mut self.buffer));
        let (mut filled, mut length) = (0, usize::MAX);
        while filled < length {
            let count = self.stream.read(&mut buffer[filled..]).expect("cannot receive");
            assert!(count > 0, "the server closed the connection");
            filled += count;
            if let Some(&mark) = buffer[..filled].first_chunk() {
                length = 4 + (u32::from_be_bytes(mark) ^ LAST_FRAGMENT) as usize;
                assert!(length < 2 << 20, "a reply has several fragments, or is too long");
                buffer.resize(length.max(buffer.len()), 0);
            }
        }
        self.buffer = buffer.freeze();
        self.buffer.slice(..length)
    }
}
