//! Standing between a store and its writers, to see, slow or stop their changes.

mod gate;
mod ledger;
mod store;

use std::collections::HashMap;
use std::sync::Arc;

use fileset::{ObjectRef, Store};
use parking_lot::Mutex;

pub(crate) use ledger::Ledger;

use self::gate::Gate;

const NAME_STRIPES: usize = 32;

/// One for each store. While no transfer uses it, a change costs two uncontended locks.
#[derive(Default)]
pub struct Tap {
    gate: Gate,
    /// While changes are followed, keeps a name from changing between a look at it and its use.
    names: [Mutex<()>; NAME_STRIPES],
    /// How often each open file is retained.
    retained: Mutex<HashMap<ObjectRef, usize>>,
}

/// No change is in progress, or begins, while this lives.
#[must_use]
pub struct Frozen<'a>(&'a Gate);

/// Has a ledger told of every change for as long as it lives.
pub(crate) struct Watch<'a> {
    gate: &'a Gate,
    pub ledger: Arc<Ledger>,
}

/// Slows the writers for as long as it lives.
pub(crate) struct Brake<'a> {
    gate: &'a Gate,
    key: u64,
}

impl Tap {
    /// All of the store's writers must go through the result, once.
    pub fn wrap(self: &Arc<Self>, store: Arc<dyn Store>) -> Arc<dyn Store> {
        Arc::new(store::Tapped { tap: self.clone(), inner: store })
    }

    /// Waits for the changes in progress. Later ones wait until the guard is dropped, and get
    /// [`fileset::Error::Busy`] after a few seconds. Reads go on. Guards nest.
    pub fn freeze(&self) -> Frozen<'_> {
        self.gate.freeze();
        Frozen(&self.gate)
    }

    /// For good: every change that has not begun gets [`fileset::Error::Busy`].
    pub fn seal(&self) {
        self.gate.seal();
    }

    pub(crate) fn watch(&self) -> Watch<'_> {
        // A change in progress would be missed.
        let (_frozen, ledger) = (self.freeze(), Arc::<Ledger>::default());
        self.gate.alter_ledgers(|ledgers| ledgers.push(ledger.clone()));
        Watch { gate: &self.gate, ledger }
    }

    /// The rate is one of [`Tap::load_bytes`].
    pub(crate) fn brake(&self, bytes_per_second: f64) -> Brake<'_> {
        Brake { gate: &self.gate, key: self.gate.add_brake(bytes_per_second) }
    }

    /// A running total of the work that changes have made for a transfer.
    pub(crate) fn load_bytes(&self) -> u64 {
        self.gate.load_bytes()
    }

    pub(crate) fn retained(&self) -> Vec<ObjectRef> {
        self.retained.lock().keys().copied().collect()
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.thaw();
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.gate.alter_ledgers(|ledgers| ledgers.retain(|it| !Arc::ptr_eq(it, &self.ledger)));
    }
}

impl Drop for Brake<'_> {
    fn drop(&mut self) {
        self.gate.remove_brake(self.key);
    }
}
