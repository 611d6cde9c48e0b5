//! The messages of NFS version 4, generated from `nfs4.x`. `xdrgen` documents the mapping.
//!
//! A COMPOUND is a [`CompoundHeader`] and then [`Op`]s, decoded one at a time. Its reply is a
//! [`CompoundResultHeader`] and then [`OpResult`]s.
//!
//! This crate knows what messages look like, and nothing of what they mean, which minor version
//! allows them, or how they travel.

mod attr_set;
mod op_status;

pub use attr_set::AttrSet;

include!(concat!(env!("OUT_DIR"), "/nfs4.rs"));
