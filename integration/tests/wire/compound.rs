//! Which operations may stand where, and how large a COMPOUND and its reply may be.

use integration::wire::{CHANNEL, Client};
use nfs4_proto::*;

use crate::rig::*;

#[test]
fn each_minor_version_has_its_own_operations() {
    let rig = Rig::start();
    for (minor_version, op, expected) in [
        (0, Op::ReclaimComplete(true), Status::OpIllegal),
        (1, Op::Getxattr("key".into()), Status::OpIllegal),
        (1, Op::Renew(0), Status::Notsupp),
        (2, Op::Other(Opcode::Layoutget), Status::Notsupp),
    ] {
        let (mut client, root) = rig.mount(minor_version);
        assert_eq!(client.on(&root, [op.clone()]).status, expected, "{op:?}");
    }
    let reply = rig.connect(3).compound(vec![Op::Putrootfh]);
    assert_eq!((reply.status, reply.results), (Status::MinorVersMismatch, vec![]));
}

#[test]
fn the_fencing_flag_of_exchange_id_exists_only_from_4_2() {
    let rig = Rig::start();
    for (minor_version, expected) in [(1, Status::Inval), (2, Status::Ok)] {
        let mut client = rig.connect(minor_version);
        let (owner, flags) = (client.owner.clone(), EXCHANGE_FENCE_OPS);
        let args =
            ExchangeIdArgs { owner, flags, protection: Protection::None, implementation: vec![] };
        assert_eq!(client.compound(vec![Op::ExchangeId(args)]).status, expected);
    }
}

#[test]
fn sequence_comes_first_and_once() {
    let rig = Rig::start();
    let (mut client, _) = rig.mount(1);
    let session = client.session.unwrap();
    let destroy = || Op::DestroySession(session.id);
    assert_fails(client.compound_bare(vec![Op::Putrootfh]).ok(), Status::OpNotInSession);
    assert_fails(client.compound_bare(vec![destroy(), Op::Putrootfh]).ok(), Status::NotOnlyOp);
    assert_fails(
        client.compound(vec![Op::Sequence(session.next(false))]).ok(),
        Status::SequencePos,
    );
    assert_fails(client.compound(vec![destroy(), Op::Putrootfh]).ok(), Status::NotOnlyOp);
    assert_eq!(client.compound(vec![destroy()]).ok(), Ok(()));
    assert_fails(client.renew(), Status::Badsession);
}

#[test]
fn too_many_operations_or_too_large_a_reply_is_an_error() {
    on_every_version(|rig, client, root| {
        std::fs::write(rig.path("large"), vec![1; 1 << 20]).unwrap();
        let status = |later| if client.minor_version == 0 { Status::Resource } else { later };
        let cases = [
            ("operations", vec![Op::Savefh; 200], status(Status::TooManyOps)),
            (
                "reply",
                vec![lookup("large"), read(0, 1 << 20), read(0, 1 << 20)],
                status(Status::RepTooBig),
            ),
        ];
        assert_cases(client, root, cases);
    });
}

fn narrow_session(client: &mut Client, cached_response_bytes: u32) {
    let sequence = client.exchange_id().unwrap().sequence;
    client.create_session(sequence, ChannelAttrs { cached_response_bytes, ..CHANNEL }).unwrap();
}

#[test]
fn an_update_whose_reply_cannot_be_kept_is_not_made() {
    let rig = Rig::start();
    let (mut client, root) = rig.mount(1);
    for cached_response_bytes in [0, 100] {
        narrow_session(&mut client, cached_response_bytes);
        assert_fails(client.remove(&root, "file"), Status::RepTooBigToCache);
        // READ asks for no caching, and shows that client and server still agree on the slot.
        assert_eq!(client.on(&root, [lookup("file"), read(0, 9)]).read().unwrap().data, "contents");
    }
}
