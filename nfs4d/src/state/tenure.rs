//! What this server's clients hold on a file, for the file's other servers to know.

use std::collections::HashSet;
use std::time::Instant;

use fileset::{Lock, ObjectSpace};

use super::lock::{LockKind, parts_of, union};
use super::{ClientId, ClientName, FileKey, Range, State};
use crate::ServiceId;
use crate::arbiter::{Party, Tenure};

/// More ranges than this are told as one that covers them all.
const RANGES: usize = 1024;

impl State {
    /// `None` unless it is a client of a service address.
    pub(crate) fn party(&self, id: ClientId) -> Option<Party> {
        let client = self.clients.get(&id)?;
        let term = client.enrolment?.term.into();
        let (name, uses_sessions) = (client.name.owner.to_vec(), client.name.uses_sessions);
        Some(Party { term, name, uses_sessions, verifier: client.verifier, record: id.0 })
    }

    /// Ends what no longer counts on a file that has an arbiter. Another server cannot revoke what has
    /// lapsed here when it needs to, so this does at once.
    pub(crate) fn tidy_tenures(&mut self, file: FileKey, now: Instant) {
        for id in self.holders_of(file) {
            if self.has_lapsed(id, now) {
                self.revoke(id, "its lease ran out");
            }
        }
        // The arbiter keeps back what a service address's client held, since it may reclaim anywhere.
        let is_adopted = |name: &ClientName| {
            self.records(name).confirmed.is_some_and(|id| self.clients[&id].adopted.contains(&file))
        };
        let is_over = |name: &ClientName| {
            !self.awaits_reclaims(now)
                || ServiceId::of(&name.service).is_some() && !is_adopted(name)
        };
        let over = self.reclaims.of_file(file).map(|(name, _)| name).filter(|name| is_over(name));
        for name in Vec::from_iter(over.cloned()) {
            self.reclaims.remove(file, &name);
            self.settle_hold(file, &name);
        }
    }

    /// A party's, or without one, that of all the clients of this server's own addresses.
    pub(crate) fn tenure(&self, file: FileKey, party: Option<&Party>) -> Tenure {
        let record = party.map(|party| self.clients.get(&ClientId(party.record)));
        let counts = |name: &ClientName| match record {
            Some(client) => client.is_some_and(|it| *it.name == *name),
            None => ServiceId::of(&name.service).is_none(),
        };
        let is_counted = |id: ClientId| counts(&self.clients[&id].name);
        let (mut deny, mut held) = (0, Vec::new());
        for (_, hold) in self.reclaims.of_file(file).filter(|(name, _)| counts(name)) {
            deny |= hold.deny;
            held.extend(hold.ranges.iter().map(|(range, ())| (range, LockKind::Exclusive)));
        }
        if let Some(state) = self.files.get(&file) {
            let opens = state.denying.iter().map(|key| &self.opens[key]);
            deny = opens
                .filter(|it| is_counted(it.holder.client))
                .fold(deny, |sum, it| sum | it.share.deny);
            let sets = state.locks.iter().map(|key| &self.locks[key]);
            held.extend(
                sets.filter(|it| is_counted(it.holder.client)).flat_map(|it| it.ranges.iter()),
            );
        }
        Tenure { deny, locks: merged(held) }
    }

    /// Whether what the arbiter has for the party is to stay as it is, for its client to reclaim.
    pub(crate) fn is_reclaimable(&self, file: FileKey, party: &Party, now: Instant) -> bool {
        let id = ClientId(party.record);
        match self.clients.get(&id) {
            Some(client) => {
                client.adopting.contains(&file)
                    || self.reclaims.awaited(file, &client.name).is_some()
            }
            None => !self.ids.issued(id) && self.awaits_reclaims(now),
        }
    }

    /// The clients of service addresses that keep others from the file.
    pub(crate) fn parties_to(&self, file: FileKey) -> Vec<Party> {
        self.holders_of(file).into_iter().filter_map(|id| self.party(id)).collect()
    }

    pub(crate) fn is_held(&self, file: FileKey) -> bool {
        !self.holders_of(file).is_empty()
    }

    /// False if the arbiter need not be asked.
    pub(crate) fn begin_adoption(&mut self, id: ClientId, file: FileKey) -> bool {
        let client = self.clients.get_mut(&id).filter(|client| !client.adopted.contains(&file));
        client.map(|client| client.adopting.insert(file)).is_some()
    }

    /// Lets the client reclaim what is on record elsewhere.
    pub(crate) fn adopt(
        &mut self,
        id: ClientId,
        file: FileKey,
        tenure: Option<Tenure>,
        now: Instant,
    ) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        client.adopting.remove(&file);
        let Some(tenure) = tenure else { return };
        client.adopted.insert(file);
        let (name, verifier) = (client.name.clone(), client.verifier);
        let mut hold = self.reclaims.awaited(file, &name).cloned().unwrap_or_default();
        (hold.verifier, hold.deny) = (verifier, hold.deny | tenure.deny);
        hold.ranges.add_all(tenure.locks.iter().map(parts_of));
        self.await_hold(file, &name, hold, now);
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

    /// The other servers have given the file's locks to their own clients, or have the party's client.
    pub(crate) fn lose_tenure(&mut self, file: FileKey, party: Option<&Party>) {
        if let Some(id) = party.map(|party| ClientId(party.record)) {
            let keys = self.files.get(&file).into_iter().flat_map(|state| &state.opens);
            let own =
                Vec::from_iter(keys.copied().filter(|key| self.opens[key].holder.client == id));
            return own.into_iter().for_each(|key| self.give_up_open(key));
        }
        self.revoke_locks(file);
        self.stop_awaiting_file(file);
    }

    /// The clients that keep others from the file.
    pub(super) fn holders_of(&self, file: FileKey) -> HashSet<ClientId> {
        let Some(state) = self.files.get(&file) else { return Default::default() };
        let sets =
            state.locks.iter().map(|key| &self.locks[key]).filter(|it| !it.ranges.is_empty());
        let denying = state.denying.iter().map(|key| self.opens[key].holder.client);
        sets.map(|set| set.holder.client).chain(denying).collect()
    }
}

impl Tenure {
    /// What it holds exclusively stays so.
    pub fn add(&mut self, lock: Lock) {
        self.locks = merged(self.locks.iter().chain([&lock]).map(parts_of).collect());
    }
}

fn merged(held: Vec<(Range, LockKind)>) -> Vec<Lock> {
    let locks = union(held);
    if locks.len() <= RANGES {
        return locks;
    }
    let cover = |sum: Lock, next: Lock| Lock {
        last: next.last,
        is_exclusive: sum.is_exclusive || next.is_exclusive,
        ..sum
    };
    Vec::from_iter(locks.into_iter().reduce(cover))
}
