//! The managed store, on real directories and file systems.

mod archives;
mod boundary;
mod contents;
mod crashes;
mod damage;
mod disk;
mod events;
mod fixture;
mod handover;
mod heirs;
mod history;
mod metadata;
#[path = "../model/mod.rs"]
mod model;
mod owners;
mod races;
mod random;
mod resources;
mod room;
mod scrub;
mod transfer;
mod world;
