//! An NFSv4 client for tests, to send what a kernel cannot be made to send.
//!
//! An NFS status is a value: helpers return `Result<_, Status>`. A broken connection or a reply
//! that does not decode is a panic, except in [`Client::try_compound`] and through
//! [`Client::rpc`], which also sends raw records and bytes.
//!
//! ```no_run
//! use integration::wire::{Client, Open};
//!
//! # fn main() -> Result<(), nfs4_proto::Status> {
//! let mut client = Client::connect("127.0.0.1:2049".parse().unwrap(), 1);
//! client.establish()?;
//! let photos = client.lookup_path("/local/photos")?;
//! let file = client.open(&photos, "notes", Open::create(0o644))?;
//! client.write(&file, 0, "hello")?;
//! assert_eq!(client.getattr(&file.handle)?.size(), 5);
//! client.close(file)
//! # }
//! ```

mod attrs;
mod client;
mod files;
mod locks;
mod names;
mod reply;
mod session;
mod socket;

pub use attrs::{Attrs, COMMON_ATTRS, fattr};
use bytes::Bytes;
pub use client::{COMPOUND, Client};
pub use files::{ANONYMOUS_STATEID, Open, OpenFile};
pub use locks::{Lock, WHOLE_FILE};
pub use names::{Entry, walk};
use nfs4_proto::Status;
pub use reply::Reply;
pub use session::{CHANNEL, Session};
pub use socket::{connect_from, connect_from_reserved_port};

/// A copy of a name or of data, as operations hold it.
pub fn bytes(value: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(value.as_ref())
}

/// Tries again after DELAY, as a kernel would.
#[track_caller]
pub fn patiently<T>(mut call: impl FnMut() -> Result<T, Status>) -> Result<T, Status> {
    let mut result = Err(Status::Delay);
    crate::wait_until("the answer is not DELAY", || {
        result = call();
        !matches!(result, Err(Status::Delay))
    });
    result
}
