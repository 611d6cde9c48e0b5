//! Puts the `policy` crate to work: tells it of the cell, and turns its answers into jobs.

mod observe;
mod rounds;
mod siting;
mod view;

pub(crate) use siting::Creator;

/// Who the policy's own jobs are by.
const AUTHOR: &str = "policy";
