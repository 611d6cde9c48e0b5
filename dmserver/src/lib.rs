//! What each server does for its cells: keeps its state directory, opens its filesets, watches its
//! peers, carries out its steps of jobs, drives replication, holds service addresses, counts its
//! load, and tells the NFS server where everything is. A [`Node`] is the server, and a [`Member`] is
//! its part in one cell.
//!
//! It acts and does not decide. It is given each new version of a cell's database and works toward
//! it, so a server that was away catches up like any other, and one without a quorum goes on with
//! the last version that it had. It may not know how that version was agreed on, or about commands:
//! what it needs decided, it asks of a [`Reporter`].

mod activity;
mod addresses;
mod checkup;
mod clock;
mod declaration;
mod directories;
mod disks;
mod fences;
#[cfg(any(fuzzing, clippy))]
pub mod fuzzing;
mod health;
mod held;
mod identity;
mod intake;
mod load;
mod member;
mod membership;
mod messages;
mod metered;
mod namespace;
mod node;
mod nursery;
mod panics;
mod patches;
mod pools;
mod ranking;
mod released;
mod replicated;
mod reporter;
mod scrub;
mod state_dir;
mod steps;
mod stores;
mod streams;
mod tree;
mod unavailable;
mod watched;

pub use activity::Activity;
pub use addresses::Hosting;
pub use checkup::{Checkup, GetCheckup, Protections};
pub use declaration::{DeclarationError, ExportFlag, Flags};
pub use health::{Health, answers_nfs};
pub use identity::Identity;
pub use load::{
    Counters, FilesetUse, GetHotSpot, GetRecentLoad, GetUse, OperationCounts, Rate, RecentLoad,
};
pub use member::Member;
pub use membership::{CellKeys, Membership, Roster};
pub use messages::{
    AddressReport, AwaitServed, ClientInfo, Details, Fault, FilesetUsage, GetActivity, GetDetails,
    PoolUsage,
};
pub use metered::Metered;
pub use node::Node;
pub use node::positions::GetPositions;
pub use nursery::Birth;
pub use panics::exit_on_panic;
pub use reporter::Reporter;
pub use scrub::{ScrubResult, ScrubTotals};
pub use state_dir::{StateDir, StateError};
pub use streams::{Advance, OpenStream, PIECE_BYTES, Progress, StreamId};
pub use watched::Watched;
