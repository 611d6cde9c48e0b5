//! Filesets as stored things: identifiers, filehandles, and the [`Store`] trait with its
//! implementations.
//!
//! Everything that a client can remember (object ids, change values, directory cookies) is chosen
//! here, in a form that can be carried from one store or server to another.
//!
//! [`InPlaceStore`] serves an existing directory, and [`managed`] keeps filesets in pools. [`acl`]
//! has the access control lists that both give out, and [`archive`] takes any store to tar and back.
//! [`name_service`] gives the numbers and names of users and groups.
//!
//! This crate knows nothing of the network, of NFS's operations, or of who is asking: permissions,
//! opens and locks are decided above it.

pub mod acl;
pub mod archive;
mod attrs;
mod error;
mod expected;
mod handle;
mod hot_spot;
mod ids;
mod inplace;
mod lock;
pub mod managed;
mod name;
pub mod name_service;
mod skeleton;
mod store;
mod subtree;
mod walk;

pub use attrs::{AttrChanges, Attrs, Device, Kind, SetTime, Timestamp};
pub use error::{Error, Result};
pub use expected::Expected;
pub use handle::{Handle, HandleKey, SealedHandle};
pub use hot_spot::hot_spot;
pub use ids::{
    Change, FilesetGeneration, FilesetId, ObjectGeneration, ObjectId, ObjectRef, ObjectSpace,
};
pub use inplace::{DirectoryIdentity, InPlaceStore, KernelLocks, OpenError, RootDirectory};
pub use lock::Lock;
pub use name::{Cookie, Name, NameError};
pub use skeleton::Skeleton;
pub use store::{
    Abilities, Body, ChangeSpan, CopyRange, CreateVerifier, Created, Entry, NewObject, Protection,
    ReadData, Region, Stability, Store, Usage, WriteVerifier, Written, XattrMode,
};
pub use subtree::Subtree;
pub use walk::walk;
