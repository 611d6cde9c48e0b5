//! The two kinds of client: our own, which sees every reply, and Linux.

mod errors;
pub(crate) mod linux;
mod session;
mod wire;

use bytes::Bytes;

pub(crate) use errors::IS_A_DISK_FULL;
pub(crate) use wire::Wire;

use crate::model::{NameChange, Update};

pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) id: u64,
    pub(crate) links: u32,
}

/// A hard mount of one fileset. Paths start at its root.
///
/// A call returns once it has succeeded. It panics at an error that no fault excuses, and if it
/// has waited for [`integration::PATIENCE`].
pub(crate) trait Client: Send {
    fn name(&self) -> &str;

    /// The whole file.
    fn read(&mut self, path: &str) -> Bytes;

    fn size(&mut self, path: &str) -> usize;

    /// Makes a stable update. Returns the number of earlier tries that may have taken effect too.
    fn update(&mut self, path: &str, update: &Update) -> u32;

    /// Makes unstable writes and commits them, again and again until the verifier stays the same.
    /// Returns the file as it was read between the last writes and their commit.
    fn write_and_commit(&mut self, path: &str, writes: &[Update]) -> Bytes;

    fn change_name(&mut self, change: &NameChange);

    fn list(&mut self, directory: &str) -> Vec<Entry>;

    /// Asks for a write lock on the whole file. A client has one lock at most.
    fn try_lock(&mut self, path: &str) -> bool;

    /// Reads under the lock. If that is refused, the client has no lock any more.
    fn still_has_lock(&mut self) -> bool;

    fn unlock(&mut self);
}
