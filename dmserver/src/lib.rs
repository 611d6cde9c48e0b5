//! What each server does for its cell: keeps its state directory, opens its filesets, and tells
//! the NFS server where everything is.
//!
//! It acts and does not decide: what the cell should look like comes to it as a description. It may
//! not know about command lines, or about NFS beyond the [`nfs4d::Cell`] trait.

mod identity;
mod namespace;
mod reference;
mod standalone;
mod state_dir;

pub use identity::{Identity, IdentityError};
pub use names::{CellPath, Host, Label, TextError, read_text};
pub use namespace::Namespace;
pub use reference::Reference;
pub use standalone::{Export, Plan, PlanError, Referral};
pub use state_dir::{StateDir, StateDirError};
