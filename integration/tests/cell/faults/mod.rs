//! Disks and clocks that misbehave, and servers that return with old state.

mod clocks;
mod copies;
mod failed_disks;
mod late_mounts;
mod panics;
mod scrub;
mod store;
mod voters;
