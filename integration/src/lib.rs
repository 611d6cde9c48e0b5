//! Test hosts, the Linux guest and a wire-level client.

pub mod wire;
