//! The policy, on cells that are made up.

mod fixture;
mod goals;
mod simulation;
mod siting;
