//! Calls between servers, and from administrators: ONC RPC inside mutual TLS under the cell's own
//! certificate authority, or over the server's local socket.
//!
//! A call is a [`Message`], sent through a [`Link`] and answered by a [`Handler`]. This crate proves
//! which key is at the other end. It does not know whose key that is, or what they may ask.

mod address;
mod authority;
mod fingerprint;
mod link;
mod listener;
mod message;
mod tls;
mod token;

pub use address::{Address, PEER_PORT};
pub use authority::{Authority, Certificate, Credential, KeyError, PrivateKey, PublicKey};
pub use fingerprint::Fingerprint;
pub use link::{CallError, Link};
pub use listener::{Caller, Handler, bind_local, serve};
pub use message::{Blob, Incoming, Message, Refusal, Reply};
pub use tls::{Anchor, Gate};
pub use token::{Secret, Token};

/// Bytes from the kernel's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel supplies random bytes");
    bytes
}
