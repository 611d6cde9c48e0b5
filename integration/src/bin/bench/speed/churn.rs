//! Whether a million files make each request dearer, or leave memory behind.

use std::time::Duration;

use integration::Network;
use integration::wire::{COMMON_ATTRS, Open};
use nfs4_proto::*;

use super::lean::Lean;
use super::rig::{Export, Glamour};
use super::round::Rounds;
use super::{ROUND, ROUNDS};
use crate::Report;

const FILES: [u64; 2] = [100_000, 1_000_000];
const CYCLES: usize = 5;
/// Many, so that they share syncs.
const CLIENTS: u64 = 50;
const FILES_PER_CALL: u64 = 4;
const CURRENT_STATEID: Stateid = Stateid { seqid: 1, other: [0; 12] };

type Pick = fn(&Glamour) -> &Export;

/// A client with a directory of its own, in which the files are numbered from 0.
struct Clerk {
    lean: Lean,
    dir: Filehandle,
    count: u64,
    random: u64,
}

pub(crate) fn run(report: &mut Report) {
    let stores: [Pick; 2] = [|it| &it.managed, |it| &it.in_place];
    stores.into_iter().for_each(|pick| measure(report, pick));
}

/// Each size has a server of its own, so that their rounds can alternate.
fn measure(report: &mut Report, pick: Pick) {
    let networks = FILES.map(|_| Network::new());
    let servers = networks.each_ref().map(Glamour::start);
    let exports = servers.each_ref().map(pick);
    let mut peaks = Vec::new();
    let mut large = Clerk::hire(exports[1], FILES[1]);
    let mut small = Clerk::hire(exports[0], FILES[0]);
    println!("{}: with {} files, over {}", exports[1].name, FILES[1], FILES[0]);
    type Step = fn(&mut Clerk);
    let steps: [(&str, Step); 2] =
        [("  LOOKUP + GETATTR of any", Clerk::look_up), ("  create, remove", Clerk::replace)];
    for (name, step) in steps {
        let mut results = <[Rounds; 2]>::default();
        for side in [0, 1].into_iter().cycle().take(2 * ROUNDS) {
            let clerks = if side == 0 { &mut small } else { &mut large };
            results[side].run((clerks, exports[side].pid), ROUND * 5, |it| (step(it), true).1);
        }
        report.figure(&format!("{name}, fewer"), results[0].rate().round(), "a second");
        report.at_least(name, results[1].over(&results[0]), "", 0.8);
    }
    for cycle in 1..=CYCLES {
        resize(&mut large, exports[1], FILES[1]);
        resize(&mut large, exports[1], 0);
        peaks.push(servers[1].daemon.peak_rss_bytes() as f64 / 1e6);
        report.figure(
            &format!("  peak memory after cycle {cycle}"),
            peaks[cycle - 1].round(),
            "MB",
        );
    }
    report.at_most("  the last over the second", peaks[CYCLES - 1] / peaks[1], "", 1.1);
}

fn resize(clerks: &mut [Clerk], export: &Export, files: u64) {
    let goal = files / CLIENTS;
    Rounds::default().run((clerks, export.pid), Duration::ZERO, |clerk| {
        match clerk.count.cmp(&goal) {
            std::cmp::Ordering::Less => clerk.create(),
            std::cmp::Ordering::Greater => clerk.remove(),
            std::cmp::Ordering::Equal => {}
        }
        clerk.count == goal
    });
}

fn name_of(number: u64) -> bytes::Bytes {
    format!("file{number}").into()
}

impl Clerk {
    fn hire(export: &Export, files: u64) -> Vec<Self> {
        let new = |number| {
            let mut client = export.client();
            let dir = client.mkdir(&export.root, format!("clerk{number}")).expect("cannot mkdir");
            Self { lean: Lean::new(client), dir, count: 0, random: number }
        };
        let mut clerks = Vec::from_iter((0..CLIENTS).map(new));
        resize(&mut clerks, export, files);
        clerks
    }

    fn create(&mut self) {
        let ops = (self.count..self.count + FILES_PER_CALL).flat_map(|number| {
            let Open { access, create, .. } = Open::create(0o644);
            let open = OpenArgs {
                seqid: 0,
                share_access: access | SHARE_WANT_NO_DELEG,
                share_deny: 0,
                owner: StateOwner { client_id: 0, name: "clerk".into() },
                create,
                claim: OpenClaim::Name(name_of(number)),
            };
            let close = CloseArgs { seqid: 0, stateid: CURRENT_STATEID };
            [Op::Putfh(self.dir.clone()), Op::Open(open), Op::Close(close)]
        });
        self.lean.on(&self.dir, &Vec::from_iter(ops.skip(1)));
        self.count += FILES_PER_CALL;
    }

    fn remove(&mut self) {
        self.count -= FILES_PER_CALL;
        let names = (self.count..self.count + FILES_PER_CALL).map(name_of);
        self.lean.on(&self.dir, &Vec::from_iter(names.map(Op::Remove)));
    }

    fn replace(&mut self) {
        self.create();
        self.remove();
    }

    fn look_up(&mut self) {
        let name = name_of(super::worker::below(&mut self.random, self.count as usize) as u64);
        self.lean
            .on(&self.dir, &[Op::Lookup(name), Op::Getfh, Op::Getattr(COMMON_ATTRS.to_words())]);
    }
}
