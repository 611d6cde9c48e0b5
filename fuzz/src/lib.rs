//! What the fuzzers run. Each target is a module with `seeds`, which makes well-formed inputs, and
//! `run`, which panics if an input shows a fault. `integration/README.md` has the method.
//!
//! Like the hooks that it calls in the libraries, this is compiled only by cargo-fuzz and by Clippy.
//! So it is checked with every change, and costs an ordinary build nothing.
#![cfg(any(fuzzing, clippy))]

pub mod archives;
pub mod compound;
pub mod deltas;
pub mod operations;
pub mod peer;
pub mod references;
pub mod rpc;
pub mod rules;

mod handles;
mod messages;
#[path = "../../integration/tests/wire/random/ops.rs"]
mod ops;
mod pool;
mod rig;
mod samples;

use std::fmt::{Debug, Display};
use std::fs;
use std::path::Path;
use std::str::FromStr;

#[macro_export]
macro_rules! fuzzer {
    ($target:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::sow(stringify!($target), $crate::$target::seeds()),
            |input: &[u8]| $crate::$target::run(input)
        );
    };
}

/// Writes the seeds where libFuzzer is about to look for its corpus.
pub fn sow(target: &str, seeds: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// A seed for a target whose first byte chooses among several parsers.
fn tagged(tag: u8, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [&[tag], rest.as_ref()].concat()
}

/// Values are stored as they are displayed, so that must parse to the same.
fn reparse<T: FromStr<Err: Display> + Display + Debug + PartialEq>(text: &str) -> Option<T> {
    let value: T = text.parse().map_err(|error: T::Err| error.to_string()).ok()?;
    let again = value.to_string().parse().map_err(|error: T::Err| error.to_string());
    assert_eq!(again.as_ref(), Ok(&value), "{text:?}");
    Some(value)
}

/// What we have read and written, we can read again, and then write the same.
fn assert_stable<T: Debug + PartialEq>(written: Option<T>, rewrite: impl FnOnce(&T) -> Option<T>) {
    assert_eq!(written.as_ref().and_then(rewrite), written);
}

/// What is too dear to make for each input. So a fault may need the inputs before it to show again.
struct Kept<T> {
    value: Option<T>,
    runs: u32,
}

impl<T: Default> Kept<T> {
    const NOTHING: Self = Self { value: None, runs: 0 };

    /// After every `lifetime` runs it goes to `retire`, and another is made.
    fn get(&mut self, lifetime: u32, retire: impl FnOnce(T)) -> &mut T {
        self.runs += 1;
        if let Some(old) = self.value.take_if(|_| self.runs.is_multiple_of(lifetime)) {
            retire(old);
        }
        self.value.get_or_insert_default()
    }
}
