//! Service addresses: who may hold each one, holding it, and taking it over.
//!
//! | Module | Its job |
//! |---|---|
//! | `lease` | The rule that keeps two servers from holding one address. No I/O. |
//! | `watch`, `post` | One cell's addresses on this server, and their clock |
//! | `pulse` | What servers tell each other about them, ten times a second |
//! | `succession` | Proposing another holder or other guardians |
//! | `keeper` | One spell of holding an address |
//! | `door` | Lets NFS calls in during such a spell, and no others |
//! | `host` | Putting an address on this machine, and telling the network |

mod door;
mod host;
mod keeper;
mod lease;
mod post;
mod pulse;
mod succession;
mod watch;

pub(crate) use door::Doors;
pub use host::Hosting;
#[cfg(any(fuzzing, clippy))]
pub(crate) use pulse::list_messages;
pub(crate) use watch::Watch;
