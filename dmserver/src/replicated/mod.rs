//! Read/write filesets with several locations: the driver of the `replication` crate.
//!
//! | Module | Its job |
//! |---|---|
//! | `hub` | One cell's groups on this server, their clock, and what peers ask of them |
//! | `group`, `effects` | One fileset's machine; its inputs, and the effects that it asks for |
//! | `store`, `call`, `request`, `turn` | A [`Store`](fileset::Store) call, from its routing to its reply |
//! | `ledger`, `tenure`, `petition` | What is replicated beside the files; locks and share reservations |
//! | `lock_expiry` | Revoking the locks of a location that has not served for a lease |
//! | `journal`, `recovery` | The entries on disk, and starting again from them |
//! | `link`, `messages` | Carrying messages to peers |
//! | `fetch`, `donor` | Copies by delta |
//! | `compare`, `mend` | Finding locations that differ; mending damaged blocks from other locations |
//! | `repair`, `kept`, `appoint` | A copy's old state when it is replaced; the copy to go on from when none is current |
//! | `chores`, `reaper`, `farewell` | What no client waits for |
//! | `crew` | The threads that run their errands |
//!
//! Locks are taken in this order: a group's `replacing`, its `order`, the store's, the group's `core`, the journal's.

mod appoint;
mod call;
mod chores;
mod compare;
mod crew;
mod donor;
mod effects;
mod farewell;
mod fetch;
mod group;
mod hub;
mod journal;
mod kept;
mod ledger;
mod link;
mod lock_expiry;
mod mend;
mod messages;
mod petition;
mod reaper;
mod recovery;
mod repair;
mod request;
mod store;
mod tenure;
mod turn;

pub(crate) use compare::Finding;
pub(crate) use group::Group;
pub(crate) use hub::Hub;
#[cfg(any(fuzzing, clippy))]
pub(crate) use messages::list_messages;
pub(crate) use recovery::{dissolve, remove_journal, set_aside};
