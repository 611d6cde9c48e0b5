//! Rounds from a store that has no snapshots.
//!
//! A *pass* walks the whole tree and compares change values. From then on the tap's notes say what
//! else to send, and further passes serve only to find direct writes.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::managed::LastIds;
use fileset::{Change, FilesetId, Kind, ObjectRef, Store, Timestamp};

use super::destination::{Destination, fresh_range};
use super::pace::Pace;
use crate::error::{Error, Result};
use crate::ids::copy_of;
use crate::notes::Mark;
use crate::protocol::{Check, Place};
use crate::round::{self, ObjectSet, Origin, Plan, Trust};
use crate::tap::{Tap, Watch};
use crate::tree::Tree;

/// A pass that takes no longer than this is made once more while clients wait.
const QUICK_PASS: Duration = Duration::from_millis(200);
/// Under a freeze only direct writes leave anything for another round.
const LAST_ROUNDS_MAX: usize = 8;

pub(super) struct InPlace<'a> {
    store: Arc<dyn Store>,
    tap: &'a Tap,
    run: Option<Run<'a>>,
}

/// What is known for as long as the tap has been watched and the target has kept all.
struct Run<'a> {
    watch: Watch<'a>,
    /// Since when no direct write has been seen. `None` before the first pass has ended.
    quiet_since: Option<Instant>,
    pass_time: Duration,
    has_just_passed: bool,
    known: ObjectSet,
    /// Those that have a provisional seal and no note. The end of a move gives them the true one.
    patched: HashSet<ObjectRef>,
    ripe_at: Option<Instant>,
    /// One that has not been reported yet.
    direct_write: Option<(ObjectRef, Option<Place>)>,
}

#[derive(Clone, Copy)]
struct Step<'s> {
    is_pass: bool,
    purpose: Purpose<'s>,
    is_frozen: bool,
}

#[derive(Clone, Copy)]
enum Purpose<'s> {
    Release,
    /// With the open files, once they are known for certain.
    Move(Option<&'s [ObjectRef]>),
}

impl<'a> InPlace<'a> {
    pub(super) fn new(store: Arc<dyn Store>, tap: &'a Tap) -> Self {
        Self { store, tap, run: None }
    }

    pub(super) fn stop_watching(&mut self) {
        self.run = None;
    }

    pub(super) fn release(
        &mut self,
        to: &mut Destination,
        pace: &mut Pace,
        id: FilesetId,
    ) -> Result {
        self.greet(to)?;
        let copy = copy_of(to.target, id);
        if !to.has(copy) {
            self.catch_up(to, pace, Purpose::Release)?;
            let frozen = self.tap.freeze();
            to.channel.is_limited = false;
            let ended = self.last_rounds(to, Purpose::Release, false);
            to.channel.is_limited = true;
            drop(frozen);
            pace.rest();
            ended.and_then(|()| to.keep(copy))?;
        }
        to.discard_superseded()
    }

    pub(super) fn converge(&mut self, to: &mut Destination, pace: &mut Pace) -> Result {
        let purpose = Purpose::Move(None);
        self.greet(to)?;
        if self.run().quiet_since.is_none() {
            self.round(to, Step { is_pass: true, purpose, is_frozen: false })?;
        }
        let (control, now) = (to.channel.control, Instant::now());
        control.sleep_until(self.run().quiet_since.unwrap_or(now) + control.quiet_time)?;
        self.catch_up(to, pace, purpose)?;
        self.report_direct_write(to)
    }

    pub(super) fn finish(&mut self, to: &mut Destination, open: &[ObjectRef]) -> Result {
        if !to.is_greeted() {
            self.greet(to)?;
        }
        let run = self.run();
        run.patched.drain().for_each(|object| run.watch.ledger.add(object, Mark::Attrs));
        let is_pass = run.pass_time <= QUICK_PASS;
        self.last_rounds(to, Purpose::Move(Some(open)), is_pass)?;
        self.report_direct_write(to)
    }

    fn greet(&mut self, to: &mut Destination) -> Result {
        if !to.greet(&*self.store)? {
            self.stop_watching();
        }
        Ok(())
    }

    fn run(&mut self) -> &mut Run<'a> {
        self.run.get_or_insert_with(|| Run {
            watch: self.tap.watch(),
            quiet_since: None,
            pass_time: Duration::ZERO,
            has_just_passed: false,
            known: ObjectSet::default(),
            patched: HashSet::new(),
            ripe_at: None,
            direct_write: None,
        })
    }

    /// Makes a pass, and then rounds until little is left, or a move has met a direct write.
    fn catch_up(&mut self, to: &mut Destination, pace: &mut Pace, purpose: Purpose) -> Result {
        self.round(to, Step { is_pass: true, purpose, is_frozen: false })?;
        let mut lap = pace.start();
        loop {
            let is_futile =
                matches!(purpose, Purpose::Move(_)) && self.run().direct_write.is_some();
            if is_futile || self.run().watch.ledger.is_empty() {
                return Ok(());
            }
            self.await_ripeness(to)?;
            self.round(to, Step { is_pass: false, purpose, is_frozen: false })?;
            if pace.is_nearly_done(&mut lap, &to.channel)
                && !self.run().watch.ledger.has_overflowed()
            {
                return Ok(());
            }
        }
    }

    fn await_ripeness(&mut self, to: &Destination) -> Result {
        self.run().ripe_at.take().map_or(Ok(()), |at| to.channel.control.sleep_until(at))
    }

    /// The tap is frozen. A release makes do with a tree that is sound, though others write to it.
    fn last_rounds(&mut self, to: &mut Destination, purpose: Purpose, mut is_pass: bool) -> Result {
        for count in 1..=LAST_ROUNDS_MAX {
            let is_sound = self.round(to, Step { is_pass, purpose, is_frozen: true })?;
            let run = self.run();
            let is_over = match purpose {
                Purpose::Release => is_sound,
                Purpose::Move(_) => run.direct_write.is_some() || is_sound && run.ripe_at.is_none(),
            };
            if is_over {
                return Ok(());
            }
            is_pass = !is_sound && (count % 4 == 0 || run.watch.ledger.is_empty());
            self.await_ripeness(to)?;
        }
        self.report_direct_write(to)?;
        Err(Error::DirectWrites("a file that was being moved or removed".into()))
    }

    fn report_direct_write(&mut self, to: &Destination) -> Result {
        let Some((object, place)) = self.run().direct_write.take() else { return Ok(()) };
        let tree = Tree { store: &*self.store, control: to.channel.control };
        Err(Error::DirectWrites(tree.path(object, place.as_ref())))
    }

    /// Returns whether the target is a sound tree, of objects that were each sent in full.
    fn round(&mut self, to: &mut Destination, step: Step) -> Result<bool> {
        let (store, began) = (self.store.clone(), Instant::now());
        let (tree, basis) = (Tree { store: &*store, control: to.channel.control }, to.basis()?);
        let ledger = self.run().watch.ledger.clone();
        let (notes, nameless) = (ledger.take(), self.nameless(tree, step.purpose)?);
        let run = self.run();
        if notes.is_none() {
            run.known = ObjectSet::default();
        }
        let is_pass = step.is_pass || notes.is_none() || run.quiet_since.is_none();
        let mut keep = Vec::from_iter(nameless.iter().map(|object| object.id));
        let plan = Plan {
            notes: notes.unwrap_or_default(),
            nameless,
            walks_everything: is_pass,
            follows_pass: run.has_just_passed,
            trust: Trust::Notes,
            basis,
        };
        let is_move = matches!(step.purpose, Purpose::Move(_));
        let origin =
            Origin::Live { ledger: &ledger, known: &run.known, is_frozen: step.is_frozen, is_move };
        let findings = round::run(tree, origin, &to.channel, plan)?;
        let round::Findings { has_sent, has_stale_names, .. } = findings;
        run.learn(findings, is_pass.then(|| began.elapsed()));
        if !step.is_frozen {
            // What has lost one name and is yet to be found under another must not be sent again.
            keep.extend(ledger.arrivals());
        }
        let check = if step.is_frozen { Check::Tree {} } else { Check::Interim {} };
        let is_sound = to.settle(keep, last_ids(step.purpose)?, check)?;
        if has_sent && matches!(step.purpose, Purpose::Move(None)) {
            to.renew_basis()?;
            to.discard_superseded()?;
        }
        Ok(is_sound && !has_stale_names)
    }

    /// The open files that have no name. They are sent early, so that the last round is short.
    fn nameless(&self, tree: Tree, purpose: Purpose) -> Result<Vec<ObjectRef>> {
        let open = match purpose {
            Purpose::Release => Vec::new(),
            Purpose::Move(open) => open.map_or_else(|| self.tap.retained(), <[_]>::to_vec),
        };
        let mut nameless = Vec::new();
        for attrs in open.into_iter().filter_map(|object| tree.attrs(object).transpose()) {
            let attrs = attrs?;
            nameless.extend((attrs.kind == Kind::File && attrs.links == 0).then_some(attrs.object));
        }
        Ok(nameless)
    }
}

impl Run<'_> {
    fn learn(&mut self, findings: round::Findings, pass_time: Option<Duration>) {
        if findings.direct_write.is_some() || self.quiet_since.is_none() {
            self.quiet_since = Some(Instant::now());
        }
        self.direct_write = self.direct_write.take().or(findings.direct_write);
        self.pass_time = pass_time.unwrap_or(self.pass_time);
        (self.has_just_passed, self.ripe_at) = (pass_time.is_some(), findings.ripe_at);
        self.patched.retain(|&object| !findings.visited.contains(object));
        self.patched.extend(findings.patched);
        self.known.absorb(findings.visited);
    }
}

/// The backing file system goes on giving out inode numbers in the same space.
fn last_ids(purpose: Purpose) -> Result<Option<LastIds>> {
    let Purpose::Move(Some(_)) = purpose else { return Ok(None) };
    Ok(Some(LastIds { object: fresh_range()?, change: Change(Timestamp::now().as_nanos()) }))
}
