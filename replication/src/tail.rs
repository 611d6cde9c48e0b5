//! The latest entries of each stream, kept for those who lack them.

use std::collections::{BTreeMap, VecDeque};

use crate::{Entry, Payload, Position, ServerId, Stamp};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tail<P> {
    streams: BTreeMap<ServerId, Stream<P>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Stream<P> {
    /// Without gaps. Each is paired with the bytes that were pushed before it.
    entries: VecDeque<(u64, Entry<P>)>,
    pushed_bytes: u64,
}

impl<P> Stream<P> {
    fn index_after(&self, number: u64) -> usize {
        self.entries.partition_point(|(_, entry)| entry.stamp.number <= number)
    }

    fn bytes_from(&self, index: usize) -> u64 {
        self.entries.get(index).map_or(0, |(before, _)| self.pushed_bytes - before)
    }
}

impl<P: Payload> Tail<P> {
    pub(crate) fn new(entries: Vec<Entry<P>>) -> Self {
        let mut tail = Self { streams: BTreeMap::new() };
        entries.into_iter().for_each(|entry| tail.push(entry));
        tail
    }

    pub(crate) fn push(&mut self, entry: Entry<P>) {
        let empty = || Stream { entries: VecDeque::new(), pushed_bytes: 0 };
        let stream = self.streams.entry(entry.origin).or_insert_with(empty);
        let before = stream.pushed_bytes;
        stream.pushed_bytes += entry.size_bytes();
        stream.entries.push_back((before, entry));
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.streams.values().map(|stream| stream.bytes_from(0)).sum()
    }

    pub(crate) fn bytes_after(&self, origin: ServerId, stamp: Stamp) -> u64 {
        self.streams.get(&origin).map_or(0, |it| it.bytes_from(it.index_after(stamp.number)))
    }

    pub(crate) fn after(&self, origin: ServerId, stamp: Stamp) -> impl Iterator<Item = &Entry<P>> {
        let stream = self.streams.get(&origin).into_iter();
        stream.flat_map(move |it| it.entries.range(it.index_after(stamp.number)..)).map(|it| &it.1)
    }

    /// Whether the entry that comes directly after `stamp` is here.
    pub(crate) fn continues(&self, origin: ServerId, stamp: Stamp) -> bool {
        self.after(origin, stamp).next().is_some_and(|next| next.after.get(origin) == stamp)
    }

    /// What follows `position`, in an order in which it can be applied.
    pub(crate) fn beyond(&self, position: &Position) -> impl Iterator<Item = &Entry<P>> {
        let rest = |origin: &ServerId| self.after(*origin, position.get(*origin)).peekable();
        let mut streams: Vec<_> = self.streams.keys().map(rest).collect();
        std::iter::from_fn(move || {
            let heads = streams.iter_mut().filter_map(|it| Some((it.peek()?.after.weight(), it)));
            heads.min_by_key(|(weight, _)| *weight)?.1.next()
        })
    }

    /// Cuts each stream down to `keep_bytes`, but only as far as `limit` of it. Gives the cuts.
    pub(crate) fn trim(&mut self, keep_bytes: u64, limit: impl Fn(ServerId) -> Stamp) -> Position {
        let mut cut = Position::default();
        for (origin, stream) in &mut self.streams {
            while stream.bytes_from(0) > keep_bytes
                && let Some((_, old)) =
                    stream.entries.pop_front_if(|it| it.1.stamp <= limit(*origin))
            {
                cut.advance(*origin, old.stamp);
            }
        }
        cut
    }
}

/// The first of `entries` that fill a message.
pub(crate) fn batch<'a, P: Payload + 'a>(
    entries: impl Iterator<Item = &'a Entry<P>>,
    limit_bytes: u64,
) -> Vec<Entry<P>> {
    let mut taken_bytes = 0;
    let fits = |entry: &&Entry<P>| {
        let room = taken_bytes < limit_bytes;
        taken_bytes += entry.size_bytes();
        room
    };
    entries.take_while(fits).cloned().collect()
}
