//! The store against simple models.

use fileset::managed::Config;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::fixture::{MAIN, Server, config};
use crate::model::{self, Model};
use crate::transfer::Mirror;
use crate::world::{self, World};

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make it a longer or another search.
fn seeded(cases: u32) -> ProptestConfig {
    let given = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    match given.rng_seed {
        RngSeed::Random => ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), ..given },
        RngSeed::Fixed(_) => given,
    }
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn names_and_attributes_agree_with_the_model(
        rounds in prop::collection::vec((prop::collection::vec(model::op(), 1..40), 0..3), 1..6),
    ) {
        let mut server = Server::new();
        let mut model = Model::new(&*server.files(MAIN));
        for (ops, interruption) in rounds {
            ops.iter().for_each(|op| model.apply(&*server.files(MAIN), op));
            match interruption {
                0 => server.restart(),
                1 => server.assert_sound(),
                _ => {}
            }
            model.check(&*server.files(MAIN));
        }
    }

    #[test]
    fn snapshots_forks_and_deletions_agree_with_the_model(
        rounds in prop::collection::vec(prop::collection::vec(world::op(), 10..40), 1..5),
        memory_bytes in prop_oneof![Just(64 << 20), Just(64 << 10)],
    ) {
        // With little memory the housekeeper would write while a kill copies the files.
        let is_tight = memory_bytes < 1 << 20;
        let mut world = World::new(Server::with(Config { memory_bytes, ..config() }));
        for ops in rounds {
            for op in ops.iter().filter(|op| !is_tight || !matches!(op, world::Op::Kill)) {
                world.apply(op);
            }
            world.compare();
        }
        world.server.assert_sound();
        Mirror::follow_by_root(&world.server, &world.snapshots());
        world.clear();
        assert_eq!(world.server.block_bytes("main"), 0);
        world.server.assert_sound();
        world.server.assert_empties();
    }
}
