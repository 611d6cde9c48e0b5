//! One round: making the target's objects equal to the source's, as far as they may differ.
//!
//! Several workers take tasks from one stack, and each makes its calls one after the other. What
//! concerns one object stays in order, and the rest may arrive in any.

mod dirs;
mod files;
mod objects;
mod outbox;
mod queue;
mod signatures;
mod verdict;

use std::collections::HashSet;
use std::time::Instant;

use fileset::managed::Image;
use fileset::{Attrs, FilesetId, ObjectRef};
use parking_lot::Mutex;

use self::outbox::Outbox;
use self::queue::{Queue, Task, Work};
use crate::channel::Channel;
use crate::error::Result;
use crate::notes::Notes;
use crate::protocol::Place;
use crate::tap::Ledger;
use crate::tree::Tree;

/// Each has one call in flight, of up to a few MiB.
const WORKERS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) enum Origin<'a> {
    Snapshot(&'a Image),
    /// A store that may change during the round, through the tap unless that is frozen.
    Live {
        ledger: &'a Ledger,
        is_frozen: bool,
    },
}

/// What an equal or noted change value at the target is taken to mean.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    /// Nothing: all contents are compared.
    Nothing,
    /// An object with the source's change value has the source's contents.
    Seals,
    /// So has one that is noted, apart from what its note says.
    Notes,
}

pub(crate) struct Plan {
    pub notes: Notes,
    /// Objects that belong in the target although they have no name.
    pub nameless: Vec<ObjectRef>,
    pub walks_everything: bool,
    /// The round before walked directories, and may have missed what was moved meanwhile.
    pub follows_walk: bool,
    pub trust: Trust,
    /// The target's snapshot in which older versions of files are.
    pub basis: Option<FilesetId>,
}

#[derive(Default)]
pub(crate) struct Findings {
    /// An object that has changed, and not through the tap.
    pub direct_write: Option<(ObjectRef, Option<Place>)>,
    pub has_walked: bool,
    pub has_sent: bool,
    /// A name was sent whose object had gone by the time that it was read.
    pub has_stale_names: bool,
    /// When the objects that were too young to trust will be old enough.
    pub ripe_at: Option<Instant>,
}

/// An object to look at.
struct Item {
    object: ObjectRef,
    /// If it was found in a directory.
    found: Option<Box<(Place, Attrs)>>,
    /// It belongs in the target. The tap also notes objects that do not.
    is_member: bool,
    walk: Walk,
}

/// Whether all beneath a directory is looked at.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Walk {
    No,
    Yes,
    /// And what the target has of it may be older than the notes.
    Missed,
}

struct Round<'a> {
    tree: Tree<'a>,
    origin: Origin<'a>,
    channel: &'a Channel<'a>,
    plan: Plan,
    queue: Queue,
    /// Two workers on one object would undo each other's work.
    sent: Claims,
    walked: Claims,
    findings: Mutex<Findings>,
}

/// A set of objects, at 8 bytes each.
#[derive(Default)]
struct Claims(Mutex<HashSet<u64>>);

struct Worker<'a> {
    round: &'a Round<'a>,
    outbox: Outbox<'a>,
}

pub(crate) fn run(tree: Tree, origin: Origin, channel: &Channel, plan: Plan) -> Result<Findings> {
    channel.control.report(|progress| progress.rounds += 1);
    let (queue, sent, walked, findings) = Default::default();
    let round = Round { tree, origin, channel, plan, queue, sent, walked, findings };
    round.queue.push(round.first_items().map(Task::Item));
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| round.queue.serve(|work| round.work(work)));
        }
    });
    round.queue.outcome().map(|()| round.findings.into_inner())
}

impl Round<'_> {
    fn first_items(&self) -> impl Iterator<Item = Item> {
        let Plan { notes, nameless, walks_everything, .. } = &self.plan;
        let walk = if *walks_everything { Walk::Yes } else { Walk::No };
        let item = move |object, is_member| Item { object, found: None, is_member, walk };
        let is_snapshot = matches!(self.origin, Origin::Snapshot(_));
        let root = walks_everything.then(|| self.tree.store.root());
        let members = nameless.iter().copied().chain(root).map(move |it| item(it, true));
        members.chain(notes.keys().map(move |object| item(*object, is_snapshot)))
    }

    fn work(&self, work: Work) -> Result {
        self.channel.control.check()?;
        let mut worker = Worker { round: self, outbox: Outbox::new(self.channel) };
        match work {
            Work::Items(items) => worker.visit(items)?,
            Work::Listing(listing) => worker.list(listing)?,
            Work::Spans(spans) => worker.send_spans(spans)?,
        }
        worker.outbox.flush()
    }
}

impl Claims {
    /// Generations are hashes or times, so two objects hardly ever come to one key.
    fn key(object: ObjectRef) -> u64 {
        object.id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ object.generation.0
    }

    fn claim(&self, object: ObjectRef) -> bool {
        self.0.lock().insert(Self::key(object))
    }

    fn has(&self, object: ObjectRef) -> bool {
        self.0.lock().contains(&Self::key(object))
    }
}
