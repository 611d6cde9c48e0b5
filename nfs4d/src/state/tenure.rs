//! What this server's clients hold on a file, for the file's other servers to know.

use std::time::Instant;

use fileset::ObjectSpace;

use super::lock::LockKind;
use super::ranges::RangeMap;
use super::{ClientId, FileKey, Range, State};
use crate::arbiter::{Lock, Tenure};

/// More ranges than this are told as one that covers them all.
const RANGES: usize = 1024;

impl State {
    /// Another server cannot revoke what has lapsed here when it needs to, so this does at once.
    pub(crate) fn tenure(&mut self, file: FileKey, now: Instant) -> Tenure {
        for id in self.holders_of(file) {
            if self.has_lapsed(id, now) {
                self.revoke(id, "its lease ran out");
            }
        }
        if !self.awaits_reclaims(now) {
            self.stop_awaiting_file(file);
        }
        let (mut deny, mut held) = (0, Vec::new());
        for (_, hold) in self.reclaims.of_file(file) {
            deny |= hold.deny;
            held.extend(hold.ranges.iter().map(|(range, ())| (range, LockKind::Exclusive)));
        }
        if let Some(state) = self.files.get(&file) {
            deny = state.denying.iter().fold(deny, |sum, key| sum | self.opens[key].share.deny);
            held.extend(state.locks.iter().flat_map(|key| self.locks[key].ranges.iter()));
        }
        Tenure { deny, locks: merged(held) }
    }

    /// The ways in which the file is open.
    pub(crate) fn access_to(&self, file: FileKey) -> u32 {
        let opens = self.files.get(&file).into_iter().flat_map(|state| &state.opens);
        opens.fold(0, |sum, key| sum | self.opens[key].share.access)
    }

    pub(crate) fn tenured_files(&self, space: ObjectSpace) -> Vec<FileKey> {
        let held =
            self.files.iter().filter(|(_, it)| !it.locks.is_empty() || !it.denying.is_empty());
        held.map(|(file, _)| *file)
            .chain(self.reclaims.files())
            .filter(|it| it.space == space)
            .collect()
    }

    /// The other servers have given the file's locks to their own clients.
    pub(crate) fn lose_tenure(&mut self, file: FileKey) {
        for id in self.holders_of(file) {
            self.revoke(id, "this server was cut off from the fileset's others for a whole lease");
        }
        self.stop_awaiting_file(file);
    }

    fn revoke(&mut self, id: ClientId, cause: &str) {
        let address = self.clients[&id].origin.address;
        tracing::info!("the client at {address} loses its opens and locks: {cause}");
        self.remove_client(id);
    }

    /// The clients that keep others from the file.
    fn holders_of(&self, file: FileKey) -> std::collections::HashSet<ClientId> {
        let Some(state) = self.files.get(&file) else { return Default::default() };
        let sets =
            state.locks.iter().map(|key| &self.locks[key]).filter(|it| !it.ranges.is_empty());
        let denying = state.denying.iter().map(|key| self.opens[key].holder.client);
        sets.map(|set| set.holder.client).chain(denying).collect()
    }
}

pub(crate) fn merged(mut held: Vec<(Range, LockKind)>) -> Vec<Lock> {
    held.sort_by_key(|(_, kind)| *kind == LockKind::Exclusive);
    let mut map = RangeMap::default();
    held.into_iter().for_each(|(range, kind)| map.insert(range, kind));
    let locks = map.iter().map(|(range, kind)| Lock::new(range, kind));
    if map.len() <= RANGES {
        return locks.collect();
    }
    let cover = |sum: Lock, next: Lock| Lock {
        last: next.last,
        is_exclusive: sum.is_exclusive || next.is_exclusive,
        ..sum
    };
    Vec::from_iter(locks.reduce(cover))
}
