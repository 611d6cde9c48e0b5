//! Transfers between real stores, over a link that can fail.

mod deltas;
mod destination;
mod fixture;
mod hidden_writes;
mod layouts;
mod moves;
mod picture;
mod random;
mod releases;
mod resuming;
mod scribbler;
mod tap;
mod verifying;
