//! A server that receives, and can crash.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use fileset::FilesetId;
use fileset::managed::Storage;
use tempfile::TempDir;
use transfer::{Link, MESSAGE_BYTES_MAX, Receiver, copy_of};

use crate::fixture::{Files, open_storage};

pub(crate) struct Destination {
    pub storage: Storage,
    pub target: FilesetId,
    receiver: Receiver,
    pub scratch: TempDir,
}

/// A link that does as a closure says. That is given the number of calls before this one.
pub(crate) struct Faulty<F>(F, AtomicUsize);

pub(crate) fn faulty<F>(call: F) -> Faulty<F>
where
    F: Fn(usize, Bytes) -> Result<Bytes, String> + Send + Sync,
{
    Faulty(call, 0.into())
}

impl<F: Fn(usize, Bytes) -> Result<Bytes, String> + Send + Sync> Link for Faulty<F> {
    fn call(&self, message: Bytes) -> Result<Bytes, String> {
        self.0(self.1.fetch_add(1, SeqCst), message)
    }
}

impl Link for Destination {
    fn call(&self, message: Bytes) -> Result<Bytes, String> {
        assert!(message.len() <= MESSAGE_BYTES_MAX);
        Ok(self.receiver.handle(&self.storage, self.target, "main", message))
    }
}

impl Destination {
    pub(crate) fn new(target: FilesetId) -> Self {
        Self::at(TempDir::new().unwrap(), target)
    }

    pub(crate) fn for_replica() -> Self {
        Self::new(FilesetId(1000))
    }

    fn at(scratch: TempDir, target: FilesetId) -> Self {
        let storage = open_storage(scratch.path());
        Self { storage, target, receiver: Receiver::default(), scratch }
    }

    /// Goes on with the files as the process would leave them if it were killed now.
    pub(crate) fn crash(&mut self) {
        let copy = TempDir::new().unwrap();
        let mut cp = Command::new("cp");
        assert!(
            cp.arg("-a")
                .arg(self.scratch.path().join("pool"))
                .arg(copy.path())
                .status()
                .unwrap()
                .success()
        );
        *self = Self::at(copy, self.target);
    }

    /// Loses everything after the first `bytes` that it is sent.
    pub(crate) fn cut_after(&self, bytes: usize) -> impl Link {
        let sent = AtomicUsize::new(0);
        faulty(move |_, message| match sent.fetch_add(message.len(), SeqCst) < bytes {
            true => self.call(message),
            false => Err("cut".into()),
        })
    }

    pub(crate) fn files(&self, id: FilesetId) -> Files {
        Files(self.storage.store(id).unwrap())
    }

    pub(crate) fn released(&self, id: u64) -> Files {
        self.files(copy_of(self.target, FilesetId(id)))
    }

    pub(crate) fn snapshots(&self) -> Vec<FilesetId> {
        self.storage.describe(self.target).unwrap().snapshots
    }

    /// Finishes the import, which lets `check` look at names and link counts too.
    #[track_caller]
    pub(crate) fn take_over(&self) -> Files {
        self.storage.finish_import(self.target).unwrap();
        assert_eq!(self.storage.check(self.target).unwrap(), []);
        self.files(self.target)
    }
}
