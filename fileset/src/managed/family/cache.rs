//! The rows and listings that were read last, for all filesets within one budget.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashlink::{DefaultHashBuilder, LinkedHashMap};
use parking_lot::Mutex;

use super::view::Listing;
use crate::managed::format::row::{Key, Row, memory_bytes};
use crate::{Change, Cookie, ObjectId};

const SHARDS: usize = 32;

/// Names one fileset's contents in the cache. Taking a new one forgets all that was cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Token(u64);

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Question {
    Row(Token, Key),
    /// Holds the directory's change value, so it never has to be withdrawn.
    Listing(Token, ObjectId, Change, Cookie),
}

#[derive(Clone)]
pub(super) enum Answer {
    Row(Option<Row>),
    Listing(Arc<Listing>),
}

pub(super) struct Cache {
    shards: [Mutex<Shard>; SHARDS],
    shard_max_bytes: usize,
    hasher: DefaultHashBuilder,
}

#[derive(Default)]
struct Shard {
    /// Least recently used first, each with its weight in bytes.
    answers: LinkedHashMap<Question, (Answer, usize)>,
    bytes: usize,
}

impl Token {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

impl Cache {
    pub(super) fn new(max_bytes: usize) -> Self {
        let (shards, hasher) = Default::default();
        Self { shards, shard_max_bytes: max_bytes / SHARDS, hasher }
    }

    fn shard(&self, question: &Question) -> &Mutex<Shard> {
        &self.shards[self.hasher.hash_one(question) as usize % SHARDS]
    }

    pub(super) fn get(&self, question: &Question) -> Option<Answer> {
        self.shard(question).lock().answers.to_back(question).map(|(answer, _)| answer.clone())
    }

    pub(super) fn remove(&self, question: &Question) {
        let mut shard = self.shard(question).lock();
        shard.bytes -= shard.answers.remove(question).map_or(0, |(_, bytes)| bytes);
    }

    pub(super) fn insert(&self, question: Question, answer: Answer) {
        let bytes = match (&question, &answer) {
            (Question::Row(_, key), Answer::Row(row)) => memory_bytes(key, row.as_ref()),
            (_, Answer::Listing(listing)) => listing.memory_bytes(),
            (Question::Listing(..), Answer::Row(_)) => unreachable!("a listing is not a row"),
        };
        let mut shard = self.shard(&question).lock();
        shard.bytes += bytes;
        shard.bytes -= shard.answers.insert(question, (answer, bytes)).map_or(0, |old| old.1);
        while shard.bytes > self.shard_max_bytes
            && let Some((_, (_, bytes))) = shard.answers.pop_front()
        {
            shard.bytes -= bytes;
        }
    }
}
