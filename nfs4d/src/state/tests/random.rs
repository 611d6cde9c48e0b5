//! Random histories of several clients, with silences, reboots and crashes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const OWNERS: [&str; 2] = ["one", "other"];

/// Numbers pick a client, a file, an owner, or one of the opens so far, dead or alive.
#[derive(Clone, Debug)]
enum Step {
    Open {
        peer: usize,
        file: u64,
        owner: usize,
        share: Share,
        is_reclaim: bool,
        confirm: bool,
    },
    Downgrade(usize, Share),
    Close(usize),
    Lock {
        open: usize,
        kind: LockKind,
        range: Range,
        is_reclaim: bool,
    },
    Unlock(usize, Range),
    FreeLocks(usize),
    Write {
        peer: usize,
        file: u64,
    },
    Reboot(usize),
    Pass(Duration),
    /// The clients that are marked come straight back, and reclaim all that they held.
    Crash([bool; 4]),
}

fn step() -> impl Strategy<Value = Step> {
    let (peer, file, open) = (0..NAMES.len(), 0..2u64, 0..8usize);
    let rarely = || prop::bool::weighted(0.1);
    let share = || {
        let deny = prop_oneof![5 => Just(0), 1 => 1..=3u32];
        (prop_oneof![Just(3), 1..=3u32], deny).prop_map(|(access, deny)| Share { access, deny })
    };
    let range = || {
        let last = prop_oneof![5 => 0..4u64, 1 => Just(u64::MAX)];
        (0..12u64, last).prop_map(|(first, more)| bytes(first, first.saturating_add(more)))
    };
    let kind = prop_oneof![Just(Shared), Just(Exclusive)];
    let seconds = prop_oneof![4 => 0..3u64, 2 => 40..100u64];
    prop_oneof![
        6 => (peer.clone(), file.clone(), 0..OWNERS.len(), share(), rarely(), rarely()).prop_map(
            |(peer, file, owner, share, is_reclaim, skip)| {
                Step::Open { peer, file, owner, share, is_reclaim, confirm: !skip }
            }
        ),
        1 => (open.clone(), share()).prop_map(|(open, share)| Step::Downgrade(open, share)),
        2 => open.clone().prop_map(Step::Close),
        10 => (open.clone(), kind, range(), rarely()).prop_map(|(open, kind, range, is_reclaim)| {
            Step::Lock { open, kind, range, is_reclaim }
        }),
        3 => (open.clone(), range()).prop_map(|(open, range)| Step::Unlock(open, range)),
        1 => open.prop_map(Step::FreeLocks),
        1 => (peer.clone(), file).prop_map(|(peer, file)| Step::Write { peer, file }),
        1 => peer.prop_map(Step::Reboot),
        3 => seconds.prop_map(|seconds| Step::Pass(Duration::from_secs(seconds))),
        1 => any::<[bool; 4]>().prop_map(Step::Crash),
    ]
}

/// An open, and the locks under it.
struct Holding {
    client: ClientId,
    owner: String,
    file: FileKey,
    share: Share,
    locks: Vec<(Range, LockKind)>,
}

struct History {
    world: World,
    peers: [Peer; 4],
    /// The newest comes last.
    opens: Vec<(Peer, Handle)>,
}

impl History {
    fn new() -> Self {
        let mut world = World::new();
        let peers = std::array::from_fn(|index| world.join(NAMES[index], index as u32 % 2));
        Self { world, peers, opens: Vec::new() }
    }

    /// The client, after it has introduced itself again if it had to.
    fn peer(&mut self, index: usize, is_reclaiming: bool) -> Peer {
        if self.world.renew(self.peers[index]).is_err() {
            self.peers[index] = self.world.come_back(self.peers[index]);
        }
        let peer = self.peers[index];
        if !is_reclaiming && !self.world.state.clients[&peer.id].reclaim_complete {
            self.world.done_reclaiming(peer);
        }
        peer
    }

    fn with_open(
        &mut self,
        age: usize,
        act: impl FnOnce(&mut World, Peer, &mut Handle) -> Result<()>,
    ) -> Result<()> {
        let (peer, handle) = self.opens.iter_mut().nth_back(age).ok_or(Status::BadStateid)?;
        act(&mut self.world, *peer, handle)
    }

    fn take(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Open { peer, file: id, owner, share, is_reclaim, confirm } => {
                let peer = self.peer(peer, is_reclaim);
                let request = OpenRequest { is_reclaim, ..peer.opener(OWNERS[owner], share) };
                if !confirm {
                    return self.world.open_unconfirmed(request, file(id)).map(drop);
                }
                self.opens.push((peer, self.world.open_as(peer, request, file(id))?));
            }
            Step::Downgrade(open, share) => self.with_open(open, |w, _, handle| {
                w.state.downgrade(handle.open, share, w.now).map(|id| handle.open.stateid = id)
            })?,
            Step::Close(open) => self.with_open(open, |w, _, handle| w.close(handle).map(drop))?,
            Step::Lock { open, kind, range, is_reclaim } => {
                self.with_open(open, |w, _, handle| w.lock_as(handle, kind, range, is_reclaim))?;
            }
            Step::Unlock(open, range) => {
                self.with_open(open, |w, _, handle| w.unlock(handle, range))?
            }
            Step::FreeLocks(open) => self.with_open(open, |w, peer, handle| {
                let stateid = handle.lock.take().ok_or(Status::BadStateid)?.stateid;
                match peer.minor_version {
                    0 => w.state.release_lock_owner(peer.id, handle.owner.as_bytes(), w.now),
                    _ => w.state.free_stateid(peer.id, stateid),
                }
            })?,
            Step::Write { peer, file: id } => {
                self.world.io(self.peers[peer].presenting(ANONYMOUS, file(id)), SHARE_WRITE)?;
            }
            Step::Reboot(peer) => self.peers[peer] = self.world.reboot(self.peers[peer]),
            Step::Pass(time) => self.world.pass(time),
            Step::Crash(returning) => self.crash(returning),
        }
        Ok(())
    }

    fn crash(&mut self, returning: [bool; 4]) {
        let holdings = holdings(&self.world.state);
        self.world.crash();
        for index in (0..NAMES.len()).filter(|&index| returning[index]) {
            let before = self.peers[index].id;
            let peer = self.peer(index, true);
            for Holding { owner, file, share, locks, .. } in
                holdings.iter().filter(|h| h.client == before)
            {
                let request = OpenRequest { is_reclaim: true, ..peer.opener(owner, *share) };
                let mut handle =
                    self.world.open_as(peer, request, *file).expect("an open was lost");
                for &(range, kind) in locks {
                    self.world.lock_as(&mut handle, kind, range, true).expect("a lock was lost");
                }
                self.opens.push((peer, handle));
            }
        }
    }
}

fn holdings(state: &State) -> Vec<Holding> {
    let holding = |open: &open::Open| {
        let stateid::Holder { client, owner, file, .. } = open.holder;
        let (owner::OwnerName::Open(name) | owner::OwnerName::Lock(name)) =
            &state.owners[&owner].name;
        let sets = open.lock_sets.iter().map(|key| &state.locks[key]);
        let needs = |kind| if kind == Shared { SHARE_READ } else { SHARE_WRITE };
        // A lock that has outlived its open's access cannot be asked for again.
        let locks = sets
            .flat_map(|set| set.ranges.iter())
            .filter(|&(_, kind)| open.share.access & needs(kind) != 0);
        Holding {
            client,
            owner: name.escape_ascii().to_string(),
            file,
            share: open.share,
            locks: locks.collect(),
        }
    };
    let mut all = Vec::from_iter(state.opens.values().map(holding));
    all.sort_by_key(|holding| (holding.file.object, holding.owner.clone()));
    all
}

fn assert_no_conflicts(state: &State) {
    for (one, other) in pairs(state.locks.values()).filter(|(a, b)| a.holder.file == b.holder.file)
    {
        for (range, kind) in one.ranges.iter() {
            assert!(
                other.ranges.overlapping(range).all(|(_, held)| (held, kind) == (Shared, Shared))
            );
        }
    }
    for (one, other) in pairs(state.opens.values()).filter(|(a, b)| a.holder.file == b.holder.file)
    {
        assert_eq!(one.share.access & other.share.deny, 0);
    }
}

fn pairs<T: Copy>(items: impl Iterator<Item = T> + Clone) -> impl Iterator<Item = (T, T)> {
    items.clone().enumerate().flat_map(move |(i, one)| {
        items.clone().enumerate().filter(move |&(j, _)| i != j).map(move |(_, other)| (one, other))
    })
}

fn assert_journal_covers(World { state, journal, .. }: &World) {
    let record = |holder: stateid::Holder| {
        let client = &state.clients[&holder.client];
        let hold = &journal[&HoldKey { file: holder.file, client: client.name.clone() }];
        assert_eq!(hold.verifier, client.verifier);
        hold
    };
    for open in state.opens.values().filter(|open| open.share.deny != 0) {
        assert_eq!(record(open.holder).deny & open.share.deny, open.share.deny);
    }
    for set in state.locks.values() {
        assert!(set.ranges.iter().all(|(range, _)| record(set.holder).ranges.covers(range)));
    }
}

fn assert_weights_add_up(state: &State) {
    let ranges: usize = state.locks.values().map(|set| set.ranges.len()).sum();
    assert_eq!(state.weight, state.owners.len() + state.opens.len() + state.locks.len() + ranges);
    assert_eq!(state.weight, state.clients.values().map(|client| client.weight).sum::<usize>());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_history_breaks_exclusion_loses_a_lock_or_leaks(steps in prop::collection::vec(step(), 1..200)) {
        let mut history = History::new();
        for step in steps {
            let _refusal = history.take(step);
            assert_no_conflicts(&history.world.state);
            assert_journal_covers(&history.world);
            assert_weights_add_up(&history.world.state);
        }
        history.world.assert_drains();
    }
}
