//! Any bytes as the operations of a COMPOUND, from a client that has a file open.
//!
//! The first byte chooses the minor version, and the second is the number of operations. No fuzzer
//! could guess what the server gives out, so marks in the input are replaced with that.

use std::cell::RefCell;

use fileset::acl::Acl;
use integration::wire::{ANONYMOUS_STATEID, Reply, bytes, fattr};
use nfs4_proto::*;
use xdr_codec::Encode;

use crate::Kept;
use crate::ops::Source;
use crate::pool::{Pool, furnish};
use crate::rig::{self, Client, Rig};

const ROOT: &[u8; 48] = &[b'R'; 48];
const FILE: &[u8; 48] = &[b'F'; 48];
const CLIENT: u64 = u64::from_be_bytes(*b"<client>");
const SESSION: &[u8; 16] = b"<the session id>";
const STATE: &[u8; 12] = b"<open state>";

struct Served(Rig, Pool);

impl Default for Served {
    fn default() -> Self {
        let pool = Pool::default();
        furnish(&*pool.store());
        Self(Rig::holding(&pool, 1), pool)
    }
}

thread_local!(static SERVED: RefCell<Kept<Served>> = const { RefCell::new(Kept::NOTHING) });

pub fn run(input: &[u8]) {
    let [version, count, ops @ ..] = input else { return };
    SERVED.with_borrow_mut(|kept| {
        let Served(rig, _) = kept.get(500, |old| old.1.assert_sound());
        let Some(mut client) = rig.establish("a", u32::from(version % 3)) else { return };
        let ops = fill_in(rig, &mut client, ops.into());
        // Some operations must come without SEQUENCE.
        client.session.take_if(|_| *version >= 0x80);
        rig.call(&client, u32::from(*count), &ops).map(rig::judge);
    });
}

fn fill_in(rig: &mut Rig, client: &mut Client, mut ops: Vec<u8>) -> Vec<u8> {
    replace(&mut ops, &CLIENT.to_be_bytes(), &client.id.to_be_bytes());
    client.session.inspect(|it| replace(&mut ops, SESSION, &it.id));
    let reply = rig.send(client, &[Op::Putrootfh, Op::Getfh, rig::open(client.id), Op::Getfh]);
    let handles = reply.results.iter().filter_map(|result| match result {
        OpResult::Getfh(BytesRes::Ok(handle)) => Some(handle),
        _ => None,
    });
    [ROOT, FILE].iter().zip(handles).for_each(|(mark, handle)| replace(&mut ops, *mark, handle));
    if let (Ok(OpenOk { stateid, .. }), Ok(file)) = (reply.open(), reply.handle()) {
        replace(&mut ops, STATE, &stateid.other);
        if client.minor_version == 0 {
            rig.send(
                client,
                &[Op::Putfh(file), Op::OpenConfirm(OpenConfirmArgs { stateid, seqid: 1 })],
            );
        }
    }
    ops
}

fn replace(bytes: &mut [u8], mark: &[u8], value: &[u8]) {
    for at in (0..bytes.len()).step_by(4) {
        if bytes[at..].starts_with(mark) {
            bytes[at..][..mark.len()].copy_from_slice(value);
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut source = Source::new(0, CLIENT, ROOT[..].into());
    let stateid = Stateid { seqid: 0, other: *STATE };
    let results = vec![
        OpResult::Locku(StateidRes::Ok(stateid)),
        OpResult::Getfh(BytesRes::Ok(FILE[..].into())),
    ];
    let tag = Default::default();
    source.learn(&Reply { status: Status::Ok, tag, results, sequence: None });
    let seed =
        |version: u8, ops: &[Op]| [vec![version, ops.len() as u8], rig::encode(ops)].concat();
    let mut seeds = Vec::from_iter((0..900).map(|n| seed((n % 3) as u8, &source.compound())));
    for op in on_clients().into_iter().chain(on_attributes()) {
        let ops = [Op::Putfh(FILE[..].into()), op];
        seeds.extend([seed(0, &ops), seed(2, &ops), seed(2, &ops[1..]), seed(0x80, &ops[1..])]);
    }
    // Any operation that is missing above, with zeros for arguments.
    let bare = |opcode: &Opcode| {
        [&[2, 2][..], &Op::Putrootfh.to_bytes(), &opcode.to_bytes(), &[0; 64]].concat()
    };
    seeds.extend(Opcode::ALL.iter().map(bare));
    seeds
}

fn on_clients() -> Vec<Op> {
    let owner = ClientOwner { verifier: [1; 8], name: "b".into() };
    let sequence =
        SequenceArgs { session: *SESSION, sequence: 1, slot: 1, highest_slot: 1, cache_this: true };
    vec![
        rig::setclientid(owner.clone()),
        rig::exchange_id(owner),
        rig::create_session(CLIENT, 2),
        Op::Sequence(sequence),
        Op::Renew(CLIENT),
        Op::DestroySession(*SESSION),
        Op::DestroyClientid(CLIENT),
    ]
}

fn on_attributes() -> Vec<Op> {
    let attrs = [
        Fattr {
            values: Acl::of_mode(0o755, false).to_stored().into(),
            ..fattr(&[(Attr::Acl, &0_u32)])
        },
        fattr(&[(Attr::Owner, &bytes("7")), (Attr::OwnerGroup, &bytes("7@example"))]),
    ];
    let set = |attrs| Op::Setattr(SetattrArgs { stateid: ANONYMOUS_STATEID, attrs });
    let all = AttrSet::from_iter(Attr::ALL.iter().copied()).to_words();
    attrs.into_iter().map(set).chain([Op::Getattr(all)]).collect()
}
