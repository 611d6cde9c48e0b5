//! The store against the model, with restarts in between.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::fixture::Fixture;
use crate::model::{self, Model};

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn random_operations_agree_with_the_model(
        rounds in prop::collection::vec((prop::collection::vec(model::op(), 1..40), 0..3), 1..6),
    ) {
        let mut store = Fixture::in_memory();
        let mut model = Model::new(&*store);
        for (ops, interruption) in rounds {
            ops.iter().for_each(|op| model.apply(&*store, op));
            match interruption {
                0 => store.restart(),
                1 => store.restart_without_index(),
                _ => {}
            }
            model.check(&*store);
        }
    }
}
