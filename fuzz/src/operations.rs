//! Sequences of well-formed operations from two clients, on a new server and fileset.
//!
//! The first byte chooses the clients' minor versions. Each three after it are one step: who acts or
//! what happens, and the seed of a COMPOUND.

use fileset::FilesetId;

use crate::ops::Source;
use crate::pool::{MAIN, Pool};
use crate::rig::{Client, Rig};

const NAMES: [&str; 2] = ["a", "b"];

struct World {
    rig: Rig,
    pool: Pool,
    clients: [(Client, Source); 2],
}

pub fn run(input: &[u8]) {
    let [versions, steps @ ..] = input else { return };
    let mut world = World::new([versions % 3, versions / 3 % 3]);
    for (&[event, seed @ ..], number) in steps.as_chunks::<3>().0.iter().zip(2..) {
        let who = usize::from(event % 2);
        match event {
            255 => world = world.restarted(number),
            254 => world.pool.storage.snapshot(MAIN, FilesetId(number.into())).unwrap(),
            253 => world.pool.storage.tidy().unwrap(),
            252 => world.rig.server.tick(),
            250 | 251 => world.reboot(who),
            _ => world.act(who, u16::from_be_bytes(seed)),
        }
    }
    world.pool.assert_sound();
}

impl World {
    fn new(minor_versions: [u8; 2]) -> Self {
        let pool = Pool::default();
        let mut rig = Rig::holding(&pool, 1);
        let clients = [0, 1].map(|who| {
            let mut client = rig.establish(NAMES[who], minor_versions[who].into()).unwrap();
            let source = Source::new(0, client.id, rig.root(&mut client));
            (client, source)
        });
        Self { rig, pool, clients }
    }

    fn act(&mut self, who: usize, seed: u16) {
        let (client, source) = &mut self.clients[who];
        source.seed = seed.into();
        let reply = self.rig.send(client, &source.compound());
        source.learn(&reply);
    }

    /// It goes on using its old stateids.
    fn reboot(&mut self, who: usize) {
        let (client, source) = &mut self.clients[who];
        *client = self.rig.establish(NAMES[who], client.minor_version).unwrap();
        source.client_id = client.id;
    }

    fn restarted(mut self, incarnation: u32) -> Self {
        drop(self.rig);
        self.rig = Rig::holding(&self.pool, incarnation);
        (0..NAMES.len()).for_each(|who| self.reboot(who));
        self
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |versions| {
        let mut steps = [0; 3 * 150];
        blake3::Hasher::new().update(&[versions]).finalize_xof().fill(&mut steps);
        crate::tagged(versions, steps)
    };
    (0..27).map(seed).collect()
}
