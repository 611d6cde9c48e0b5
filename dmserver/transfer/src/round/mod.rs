//! One round: making the target's objects equal to the source's, as far as they may differ.
//!
//! Several workers take tasks from one stack, and each makes its calls one after the other. What
//! concerns one object stays in order, and the rest may arrive in any.

mod dirs;
mod files;
mod objects;
mod outbox;
mod queue;
mod set;
mod signatures;
mod verdict;

use std::time::Instant;

use fileset::managed::Image;
use fileset::{Attrs, FilesetId, ObjectRef};
use parking_lot::Mutex;

pub(crate) use set::ObjectSet;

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
        /// What earlier rounds have visited. The notes tell the whole story of these only.
        known: &'a ObjectSet,
        is_frozen: bool,
        /// The target will take the source's place.
        is_move: bool,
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
    /// The round before walked everything, and may have missed what was moved meanwhile.
    pub follows_pass: bool,
    pub trust: Trust,
    /// The target's snapshot in which older versions of files are.
    pub basis: Option<FilesetId>,
}

#[derive(Default)]
pub(crate) struct Findings {
    /// An object that has changed, and not through the tap.
    pub direct_write: Option<(ObjectRef, Option<Place>)>,
    pub visited: ObjectSet,
    pub has_sent: bool,
    /// The objects of which only what their notes say was sent.
    pub patched: Vec<ObjectRef>,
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
    /// All beneath it is looked at.
    walks: bool,
}

struct Round<'a> {
    tree: Tree<'a>,
    origin: Origin<'a>,
    channel: &'a Channel<'a>,
    plan: Plan,
    queue: Queue,
    /// Two workers on one object would undo each other's work.
    visited: Mutex<ObjectSet>,
    walked: Mutex<ObjectSet>,
    findings: Mutex<Findings>,
}

struct Worker<'a> {
    round: &'a Round<'a>,
    outbox: Outbox<'a>,
}

pub(crate) fn run(tree: Tree, origin: Origin, channel: &Channel, plan: Plan) -> Result<Findings> {
    channel.control.report(|progress| progress.rounds += 1);
    let (queue, visited, walked, findings) = Default::default();
    let round = Round { tree, origin, channel, plan, queue, visited, walked, findings };
    round.queue.push(round.first_items().map(Task::Item));
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| round.queue.serve(|work| round.work(work)));
        }
    });
    round.queue.outcome()?;
    Ok(Findings { visited: round.visited.into_inner(), ..round.findings.into_inner() })
}

impl Round<'_> {
    fn first_items(&self) -> impl Iterator<Item = Item> {
        let Plan { notes, nameless, walks_everything, .. } = &self.plan;
        let walks = *walks_everything;
        let item = move |object, is_member| Item { object, found: None, is_member, walks };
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
