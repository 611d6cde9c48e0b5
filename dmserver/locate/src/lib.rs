//! Finds NFS servers by name, through location maps, DNS and LDAP.
//!
//! - A [`Reference`] says where to ask, and a [`Locator`] asks and remembers the answer.
//! - [`automount_entry`] is the client's half of the global name, and [`zone_records`] the cell's.
//!
//! Whatever a directory says is bounded, and checked by the types of `names`, before anyone else
//! sees it. This crate knows nothing of cells, junctions or filesets. `docs/naming.md` has the formats.

mod automount;
mod cache;
mod dns;
mod failover;
mod files;
mod ldap;
mod location;
mod locator;
mod map;
mod reference;
mod throttle;
mod words;
mod zone;

pub use automount::{automount_entry, automount_entry_with, published_servers};
pub use dns::DOMAIN_ROOT_SERVICE;
pub use ldap::LdapReference;
pub use location::Target;
pub use locator::{Locator, Settings};
pub use reference::Reference;
pub use zone::{DOMAIN_BYTES_MAX, ZoneServer, zone_records, zone_targets};
#[cfg(any(fuzzing, clippy))]
pub use {dns::read_txt, ldap::read_search, map::read_map};

/// The only port to which the Linux client follows a referral.
const NFS_PORT: u16 = 2049;

/// Why a name led to no server. The text gives the cause; the caller knows what it asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LocateError {
    /// The directory answered that there is no such entry.
    #[error("{0}")]
    NotFound(String),
    /// The name or its entry is malformed, or lists nothing that a client could use.
    #[error("{0}")]
    Unusable(String),
    /// The directory could not be asked, or would not answer.
    #[error("{0}")]
    Unavailable(String),
}
