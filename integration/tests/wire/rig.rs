//! A daemon with one export, and shorthands for operations.

use std::fmt::Debug;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use integration::wire::{ANONYMOUS_STATEID, Client, bytes};
use integration::{Daemon, Scratch};
use nfs4_proto::*;

pub(crate) const MINOR_VERSIONS: [u32; 3] = [0, 1, 2];
pub(crate) const EXPORT: &str = "/local/data";
pub(crate) const TRUSTING: &str = "127.0.0.0/8(insecure,no_root_squash)";
/// So long that a test which waited it out would fail.
const LEASE_SECONDS: u32 = 3600;

pub(crate) struct Rig {
    pub daemon: Daemon,
    /// The export is its `data`, so the rest is outside.
    pub scratch: Scratch,
}

impl Rig {
    pub(crate) fn start() -> Self {
        Self::with(&["--allow", TRUSTING])
    }

    /// The export holds `file`, which everyone may write, and an empty `dir`.
    pub(crate) fn with(flags: &[&str]) -> Self {
        let scratch = Scratch::new();
        let data = scratch.join("data");
        fs::create_dir_all(data.join("dir")).unwrap();
        fs::write(data.join("file"), "contents").unwrap();
        chmod(&data, 0o777);
        chmod(&data.join("file"), 0o666);
        let builder = Daemon::on_loopback().export("data", data).lease(LEASE_SECONDS);
        Self { daemon: builder.args(flags).start(), scratch }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.join("data").join(name)
    }

    pub(crate) fn contents(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn connect(&self, minor_version: u32) -> Client {
        Client::connect(self.daemon.address(), minor_version)
    }

    /// An established client, and the export's handle.
    #[track_caller]
    pub(crate) fn mount(&self, minor_version: u32) -> (Client, Filehandle) {
        let mut client = self.connect(minor_version);
        client.establish().unwrap();
        let root = client.lookup_path(EXPORT).unwrap();
        (client, root)
    }
}

/// Runs a scenario against a new daemon for each minor version.
pub(crate) fn on_every_version(scenario: impl Fn(&mut Rig, &mut Client, &Filehandle)) {
    for minor_version in MINOR_VERSIONS {
        println!("minor version {minor_version}");
        let mut rig = Rig::start();
        let (mut client, root) = rig.mount(minor_version);
        scenario(&mut rig, &mut client, &root);
    }
}

pub(crate) fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[track_caller]
pub(crate) fn assert_fails<T: Debug>(result: Result<T, Status>, status: Status) {
    assert_eq!(result.unwrap_err(), status);
}

/// Runs each case's operations from `start`, and checks how they end.
#[track_caller]
pub(crate) fn assert_cases<const N: usize>(
    client: &mut Client,
    start: &Filehandle,
    cases: [(&str, Vec<Op>, Status); N],
) {
    for (name, ops, expected) in cases {
        assert_eq!(client.on(start, ops).status, expected, "{name}");
    }
}

pub(crate) fn lookup(name: impl AsRef<[u8]>) -> Op {
    Op::Lookup(bytes(name))
}

pub(crate) fn remove(name: impl AsRef<[u8]>) -> Op {
    Op::Remove(bytes(name))
}

pub(crate) fn rename(from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Op {
    Op::Rename(RenameArgs { from: bytes(from), to: bytes(to) })
}

pub(crate) fn create(name: impl AsRef<[u8]>, kind: CreateType) -> Op {
    Op::Create(CreateArgs { kind, name: bytes(name), attrs: integration::wire::fattr(&[]) })
}

pub(crate) fn getattr(attrs: &[Attr]) -> Op {
    Op::Getattr(AttrSet::of(attrs).to_words())
}

pub(crate) fn setattr(attrs: Fattr) -> Op {
    Op::Setattr(SetattrArgs { stateid: ANONYMOUS_STATEID, attrs })
}

pub(crate) fn readdir(cookie: u64, max_count: u32, attrs: &[Attr]) -> Op {
    let attrs = AttrSet::of(attrs).to_words();
    Op::Readdir(ReaddirArgs { cookie, cookie_verifier: [0; 8], dir_count: 0, max_count, attrs })
}

pub(crate) fn read(offset: u64, count: u32) -> Op {
    Op::Read(ReadArgs { stateid: ANONYMOUS_STATEID, offset, count })
}

pub(crate) fn write(offset: u64, data: impl AsRef<[u8]>) -> Op {
    let (stateid, stable) = (ANONYMOUS_STATEID, StableHow::Unstable);
    Op::Write(WriteArgs { stateid, offset, stable, data: bytes(data) })
}
