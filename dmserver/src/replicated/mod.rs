//! Read/write filesets with several locations: the driver of the `replication` crate.
//!
//! | Module | Its job |
//! |---|---|
//! | `hub` | One cell's groups on this server, their clock, and what peers ask of them |
//! | `group`, `effects` | One fileset's machine; its inputs, and the effects that it asks for |
//! | `store`, `call`, `request`, `turn` | A [`Store`](fileset::Store) call, from its routing to its reply |
//! | `ledger`, `tenure`, `petition` | What is replicated beside the files; locks and share reservations |
//! | `lock_expiry` | Revoking the locks of a location that has not served for a lease |
//! | `reads`, `room` | Reads that need no request; admitting only what a quorum can store |
//! | `records`, `log`, `recovery` | The entries in the store's log, and starting again from them |
//! | `restructure` | Restore, promote, demote and fork |
//! | `old_journal` | Converting what format set 1 has stored |
//! | `link`, `bundle`, `mailbox` | Carrying the machines' messages to peers, and taking theirs in |
//! | `messages` | The questions that wait for an answer |
//! | `fetch`, `donor` | Copies by delta |
//! | `compare`, `mend` | Finding locations that differ; mending damaged blocks from other locations |
//! | `repair`, `kept`, `appoint` | A copy's old state when it is replaced; the copy to go on from when none is current |
//! | `chores`, `reaper`, `farewell` | What no client waits for |
//! | `crew` | The threads that run their errands |
//!
//! Locks are taken in this order: a group's `replacing`, its `order`, the `order` of a fileset that is demoted into it, the store's, the group's `core`, a link's.

mod appoint;
mod bundle;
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
mod kept;
mod ledger;
mod link;
mod lock_expiry;
mod log;
mod mailbox;
mod mend;
mod messages;
mod old_journal;
mod petition;
mod reads;
mod reaper;
mod records;
mod recovery;
mod repair;
mod request;
mod restructure;
mod room;
mod store;
mod tenure;
mod turn;

pub(crate) use compare::Finding;
pub(crate) use group::Group;
pub(crate) use hub::Hub;
pub(crate) use messages::Fork;
#[cfg(any(fuzzing, clippy))]
pub(crate) use messages::list_messages;
pub(crate) use records::compact_records;
pub(crate) use recovery::{dissolve, set_aside};
pub(crate) use restructure::{MemberState, Restructure};
