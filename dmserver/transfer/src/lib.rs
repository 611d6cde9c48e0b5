//! Copies a fileset into a managed one that is being imported, with all that clients remember of it.
//!
//! A [`Sender`] works in *rounds*. Each takes the objects that may differ, asks the [`Receiver`]
//! what it holds of them, and sends the rest. Nothing is remembered about a run but the target
//! itself, so any run goes on from wherever the last one ended. A [`Tap`] tells the sender what
//! clients change, and lets it slow or stop them. `docs/transfer.md` has the whole story.
//!
//! This crate knows nothing of sockets, of the cell or of NFS: its messages go through a [`Link`].

mod channel;
mod control;
mod delta;
mod error;
#[cfg(any(fuzzing, clippy))]
pub mod fuzzing;
mod ids;
mod notes;
mod protocol;
mod receiver;
mod round;
mod sender;
mod size;
mod span;
mod tap;
mod tree;

pub use channel::Link;
pub use control::{Control, Progress};
pub use error::Error;
pub use ids::{
    copy_of, fallback_of, is_at_every_location, is_kept, is_local, is_temporary, new_kept_snapshot,
};
pub use protocol::MESSAGE_BYTES_MAX;
pub use receiver::Receiver;
pub use sender::{Sender, Source};
pub use size::size_of;
pub use tap::{Frozen, Tap};
