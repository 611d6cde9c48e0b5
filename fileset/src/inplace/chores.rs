//! The one thread that does, for all stores, what no caller should wait for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::listing::LISTINGS;
use super::{Export, StoreKey, descriptors, shortcut, watches};

const PERIOD: Duration = Duration::from_secs(1);
/// Between turns of long work, which must leave most of a processor to the callers.
const REST: Duration = Duration::from_millis(10);

/// Locked while the store's chores are done, and emptied when it closes.
type Slot = Arc<Mutex<Option<Arc<Export>>>>;

static STORES: Mutex<BTreeMap<StoreKey, Slot>> = Mutex::new(BTreeMap::new());
static STARTED: Mutex<bool> = Mutex::new(false);
static DISCARDED: Mutex<Vec<Box<dyn Send>>> = Mutex::new(Vec::new());
static WAKE: Condvar = Condvar::new();

pub(super) fn enrol(export: &Arc<Export>) -> std::io::Result<()> {
    let mut started = STARTED.lock();
    if !*started {
        std::thread::Builder::new().name("in-place".into()).spawn(run)?;
        *started = true;
    }
    STORES.lock().insert(export.key, Arc::new(Mutex::new(Some(export.clone()))));
    Ok(())
}

/// Waits for the chore in hand, if it is this store's.
pub(super) fn withdraw(store: StoreKey) {
    let slot = STORES.lock().remove(&store);
    if let Some(slot) = slot {
        slot.lock().take();
    }
}

/// Drops something on this thread: closing a deleted file frees its blocks, which takes time.
pub(super) fn discard(thing: impl Send + 'static) {
    DISCARDED.lock().push(Box::new(thing));
    WAKE.notify_one();
}

fn run() {
    loop {
        let end = Instant::now() + PERIOD;
        descriptors::close_idle();
        shortcut::close_old();
        LISTINGS.drop_idle();
        watches::forget_ended();
        let mut busy = Vec::from_iter(STORES.lock().values().cloned());
        busy.iter().for_each(|slot| slot.lock().iter().for_each(|export| tidy(export)));
        while Instant::now() < end {
            busy.retain(|slot| slot.lock().as_deref().is_some_and(take_turn));
            wait_until(if busy.is_empty() { end } else { Instant::now() + REST });
        }
    }
}

fn tidy(export: &Export) {
    export.hints.flush();
    export.hints.index().close_if_idle();
    export.tree.check_path();
}

/// Returns whether there is more to do. A sweep waits for a scan, which may mend its rows.
fn take_turn(export: &Export) -> bool {
    export.scan_in_background() || export.sweep_in_background()
}

fn wait_until(end: Instant) {
    let mut discarded = DISCARDED.lock();
    if discarded.is_empty() {
        WAKE.wait_until(&mut discarded, end);
    }
    let things = std::mem::take(&mut *discarded);
    drop(discarded);
    drop(things);
}
