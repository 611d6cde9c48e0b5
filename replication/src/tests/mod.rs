//! The machine under a model checker, in a simulation, and in chosen cases.

mod cases;
mod costs;
mod host;
mod model;
mod rule;
mod sim;
mod store;

use crate::{Key, ObjectId, ServerId, Servers};

/// Bugs that are planted to show that the tests would find them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Flaw {
    /// A claim wins without grants.
    GrantsItself,
    /// An update is acknowledged when one disk has it.
    AgreesAlone,
    /// An epoch starts while an ousted member may still hold a lease.
    IgnoresLeases,
}

const A: ServerId = ServerId(0);
const B: ServerId = ServerId(1);
const C: ServerId = ServerId(2);

fn servers(count: u64) -> Servers {
    (0..count).map(ServerId).collect()
}

const fn object(id: u64) -> Key {
    Key::Object(ObjectId(id))
}
