//! The messages between servers that serde reads, as JSON or as `postcard`.

use std::any::type_name;
use std::sync::LazyLock;

use dmserver::fuzzing::Catalog;
use peer::{Message, Refusal};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::samples::sample;

const SAMPLES_PER_KIND: u64 = 60;

struct Kind {
    name: &'static str,
    rewrite: fn(&[u8]) -> Option<Vec<u8>>,
    sample: fn(u64) -> Option<Vec<u8>>,
}

struct Kinds(Vec<Kind>);

static KINDS: LazyLock<Vec<Kind>> = LazyLock::new(|| {
    let mut kinds = Kinds(Vec::new());
    dmserver::fuzzing::list_messages(&mut kinds);
    adminserver::list_messages(&mut kinds);
    kinds.0
});

impl Catalog for Kinds {
    fn json<M: Message>(&mut self) {
        self.0.extend([as_json::<M>(), as_json::<Result<M::Reply, Refusal>>()]);
    }

    fn postcard<T: Serialize + DeserializeOwned>(&mut self) {
        self.0.push(Kind {
            name: type_name::<T>(),
            rewrite: |bytes| {
                Some(postcard::to_stdvec(&postcard::from_bytes::<T>(bytes).ok()?).unwrap())
            },
            sample: |seed| postcard::to_stdvec(&sample::<T>(seed)?).ok(),
        });
    }
}

fn as_json<T: Serialize + DeserializeOwned>() -> Kind {
    Kind {
        name: type_name::<T>(),
        rewrite: |bytes| {
            Some(serde_json::to_vec(&serde_json::from_slice::<T>(bytes).ok()?).unwrap())
        },
        sample: |seed| serde_json::to_vec(&sample::<T>(seed)?).ok(),
    }
}

pub(crate) fn read(kind: u8, message: &[u8]) {
    if let Some(kind) = KINDS.get(usize::from(kind)) {
        crate::assert_stable((kind.rewrite)(message), |it| (kind.rewrite)(it));
    }
}

pub(crate) fn samples() -> Vec<(u8, Vec<u8>)> {
    let of_kind = |(number, kind): (u8, &Kind)| {
        let samples = Vec::from_iter((0..SAMPLES_PER_KIND).filter_map(kind.sample));
        if samples.is_empty() {
            eprintln!("There are no seeds for {}", kind.name);
        }
        samples.into_iter().map(move |sample| (number, sample))
    };
    std::collections::BTreeSet::from_iter((0..).zip(&*KINDS).flat_map(of_kind))
        .into_iter()
        .collect()
}
