//! ONC RPC version 2 (RFC 5531) over TCP or TLS (RFC 9289), with AUTH_NONE, AUTH_SYS and RPCSEC_GSS
//! (RFC 2203).
//!
//! [`serve`] answers calls for one [`Program`], many at a time on each connection and in the order
//! in which they finish. Peers are not trusted: [`Limits`] bounds the memory and time that they
//! can take. [`Client`] is the other end, small and blocking.
//!
//! This crate knows no program. Arguments and results pass through it as XDR, unread, and what a
//! credential may do is for the program to say.

mod budget;
mod client;
mod connection;
mod credential;
mod crew;
pub mod gss;
mod limits;
mod message;
mod program;
mod record;
mod reverse;
mod server;
mod tls;

pub use client::{Client, ClientError, Reply};
pub use connection::{Security, Service};
pub use credential::{Credential, GssCredential, GssService, SysCredential};
pub use limits::Limits;
pub use message::{AuthError, Procedure, REPLY_HEADER_BYTES, Rejection};
pub use program::{
    Call, Connection, ConnectionId, FIRST_UNPRIVILEGED_PORT, Program, Refusal, Transport,
};
pub use server::{Annex, Listeners, bind, configure, serve};
pub use tls::{Certificates, TlsError, TlsFiles};
