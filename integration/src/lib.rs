//! What tests need in order to meet `glamourd` as its users do.
//!
//! - [`Daemon`] runs the real binary, on loopback or on a [`Host`].
//! - A [`Cell`] is several of them, and [`Admin`] runs `glamour-admin` against one.
//! - A [`Network`] joins hosts and guests, all in network namespaces of their own.
//! - A [`Guest`] is a stock Debian kernel under QEMU: the real NFS client.
//! - [`wire`] is a client of our own, for what a kernel cannot be made to send.
//! - [`history`] checks that concurrent requests have a serial order, as in a [`NameRace`].
//! - A [`Browser`] is headless Chromium, and [`Host::get`] a plain HTTP client.
//! - [`Scratch`] and [`Disk`] are places to keep files.
//!
//! The harness knows the daemon only by its command line, its output and its sockets. It reports
//! trouble by panicking, and prints its logs when a test fails. Everything is removed when it is
//! dropped, or when the test process dies. Networks, guests and disks need root.

mod admin;
mod binaries;
mod browser;
mod cell;
mod daemon;
mod delay;
mod disk;
mod dnsmasq;
mod fault;
mod ganesha;
mod guest;
mod health;
pub mod history;
mod http;
mod janitor;
mod kdc;
mod name_race;
mod namespace;
mod network;
mod process;
mod scratch;
mod script;
mod slapd;
mod wait;
pub mod wire;

pub use admin::Admin;
pub use binaries::binary;
pub use browser::Browser;
pub use cell::{Cell, Server};
pub use daemon::{Daemon, DaemonBuilder};
pub use delay::Delay;
pub use disk::{Disk, DiskImage, Frozen};
pub use dnsmasq::Dnsmasq;
pub use fault::Fault;
pub use ganesha::Ganesha;
pub use guest::{Guest, Job, Kernel, Outcome, Python, Version, quote};
pub use http::Response;
pub use kdc::Kdc;
pub use name_race::{NameRace, Racer};
pub use network::{Host, Network, Port};
pub use process::{Process, output_of};
pub use rustix::process::Signal;
pub use scratch::Scratch;
pub use script::run_in;
pub use slapd::Slapd;
pub use wait::{PATIENCE, wait_until};

/// The path of one of this package's files, which is the same inside a guest.
pub fn package_file(relative: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}
