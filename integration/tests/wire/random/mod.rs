//! Seeded streams of random and of damaged COMPOUNDs. [`Daemon`] fails a test if it logs a panic.

mod ops;

use std::collections::BTreeSet;
use std::fs;

use integration::wire::{COMPOUND, Client, Open, Reply, WHOLE_FILE};
use integration::{Daemon, Disk};
use nfs4_proto::*;
use onc_rpc::{ClientError, Rejection};

use crate::records::raw;
use crate::rig::{EXPORT, MINOR_VERSIONS, chmod};
use ops::Source;

const ROUNDS: usize = 40;
const COMPOUNDS_PER_ROUND: usize = 100;

/// Calls `send` many times for each minor version, and checks that a bystander keeps its file and
/// its lock. Returns the operations that succeeded.
fn run(send: impl Fn(&mut Client, &mut Source) -> Option<Reply>) -> BTreeSet<Opcode> {
    // A small disk and a squashed root bound what a random request can make.
    let disk = Disk::ext4(256);
    let [data, other] = ["data", "other"].map(|name| disk.path().join(name));
    for dir in [&data, &other] {
        fs::create_dir(dir).unwrap();
        chmod(dir, 0o777);
    }
    let builder = Daemon::on_loopback().export("data", data).export("other", other);
    let daemon = builder.allow("127.0.0.1(insecure)").lease(3600).start();
    let mount = |minor_version, path| {
        let mut client = Client::connect(daemon.address(), minor_version);
        client.establish().unwrap();
        (client.lookup_path(path).unwrap(), client)
    };
    let (dir, mut bystander) = mount(1, "/local/other");
    let mut kept = bystander.open(&dir, "kept", Open::create(0o600)).unwrap();
    bystander.write(&kept, 0, "kept").unwrap();
    let mut succeeded = BTreeSet::new();
    for (seed, minor_version) in MINOR_VERSIONS.repeat(ROUNDS).into_iter().enumerate() {
        let (root, mut client) = mount(minor_version, EXPORT);
        let root = client.mkdir(&root, seed.to_string()).unwrap();
        let mut source = Source::new(seed as u64, client.client_id, root);
        for _ in 0..COMPOUNDS_PER_ROUND {
            let Some(reply) = send(&mut client, &mut source) else { continue };
            assert!(
                !matches!(reply.status, Status::Io | Status::Serverfault),
                "seed {seed}: {reply:?}"
            );
            source.learn(&reply);
            let successes = reply.results.iter().filter(|result| result.status() == Status::Ok);
            succeeded.extend(successes.map(OpResult::discriminant));
        }
        assert_eq!(bystander.read_to_end(&kept).unwrap(), b"kept");
        bystander.lock(&mut kept, WHOLE_FILE).unwrap();
    }
    succeeded
}

#[test]
#[ignore = "needs root"]
fn every_random_compound_gets_a_well_formed_reply() {
    let succeeded = run(|client, source| Some(client.compound(source.compound())));
    for deep in
        [Opcode::Lock, Opcode::Close, Opcode::Write, Opcode::Rename, Opcode::Copy, Opcode::Setxattr]
    {
        assert!(succeeded.contains(&deep), "no {deep:?} got past the checks");
    }
}

#[test]
#[ignore = "needs root"]
fn every_damaged_compound_gets_a_reply_or_a_rejection() {
    let succeeded = run(|client, source| {
        let mut ops = source.compound();
        if source.below(3) == 0 {
            return Some(client.compound(ops));
        }
        ops.splice(..0, client.session.map(|session| Op::Sequence(session.next(false))));
        let mut args = client.encode(&ops).into_bytes().to_vec();
        damage(&mut args, source);
        let reply = match client.rpc.call(COMPOUND, raw(args)) {
            Ok(reply) => Reply::decode(reply),
            Err(ClientError::Rejected(Rejection::GarbageArgs)) => return None,
            Err(error) => panic!("{error}"),
        };
        if let (Some(OpResult::Sequence(SequenceRes::Ok(ok))), Some(session)) =
            (reply.results.first(), &mut client.session)
            && ok.slot == session.slot
        {
            session.sequence = ok.sequence + 1;
        }
        Some(reply)
    });
    assert!(succeeded.contains(&Opcode::Open) && succeeded.contains(&Opcode::Write));
}

/// Mostly near the end, since a damaged handle stops a COMPOUND before the rest is looked at.
fn damage(args: &mut Vec<u8>, source: &mut Source) {
    let reach = source.pick(&[16, 48, 96, args.len()]).min(args.len());
    let at = args.len() - 1 - source.below(reach);
    match source.below(6) {
        0 => args.truncate(at),
        1 => drop(args.drain(at & !3..(at & !3) + 4)),
        2 => args[at & !3..][..4].fill(0xff),
        3 => args[at | 3] = source.below(80) as u8,
        _ => args[at] ^= 1 << source.below(8),
    }
}
