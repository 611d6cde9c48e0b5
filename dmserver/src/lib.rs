//! What each server does for its cell: keeps its state directory, opens its filesets, and tells
//! the NFS server where everything is.
//!
//! It acts and does not decide: what the cell should look like comes to it as a description. It may
//! not know about command lines, or about NFS beyond the [`nfs4d::Cell`] trait.

mod identity;
mod names;
mod namespace;
mod reference;
mod standalone;
mod state_dir;
mod text;

pub use identity::{Identity, IdentityError};
pub use names::{CellPath, Host, Label, TextError};
pub use namespace::Namespace;
pub use reference::Reference;
pub use standalone::{Export, Plan, PlanError, Referral};
pub use state_dir::{StateDir, StateDirError};
pub use text::read_text;
