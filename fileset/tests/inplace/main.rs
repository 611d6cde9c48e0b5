//! The in-place store, on real directories and file systems.

mod ceded;
mod contents;
mod file_systems;
mod fixture;
mod handles;
mod index;
mod listing;
#[path = "../model/mod.rs"]
mod model;
mod objects;
mod races;
mod random;
mod unprivileged;
