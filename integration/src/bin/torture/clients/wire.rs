//! A client that makes each request itself, and so knows which tries are in doubt.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::Ipv4Addr;

use bytes::Bytes;
use integration::wire::{self, Attrs, Open, OpenFile, WHOLE_FILE};
use integration::{Host, Network};
use nfs4_proto::{Attr, AttrSet, Filehandle, StableHow, Status};

use super::errors::Tries;
use super::session::Session;
use super::{Client, Entry};
use crate::logs::{count, detail};
use crate::model::{NameChange, Update};
use crate::rig::REPLICATED;

/// No file grows as large as this, so one READ gives all of it, as it was at one moment.
const READ_BYTES: u32 = 1 << 20;

pub(crate) struct Wire {
    session: Session,
    fileset: String,
    address: Ipv4Addr,
    /// Each path is looked up once, so a handle must stay good for the whole run.
    handles: HashMap<String, Filehandle>,
    /// How many requests have failed with an error that a fault excuses, or a forwarder's DELAY,
    /// perhaps after taking effect.
    failures: u32,
}

impl Wire {
    pub(crate) fn new(name: &str, host: Host, address: Ipv4Addr, fileset: &str) -> Self {
        Self {
            session: Session::new(name, host, address),
            fileset: fileset.into(),
            address,
            handles: HashMap::new(),
            failures: 0,
        }
    }

    pub(crate) fn mkdir(&mut self, name: &str) -> Filehandle {
        let root = self.handle("");
        self.must(name, |client| client.mkdir(&root, name))
    }

    pub(crate) fn list_with(&mut self, directory: &str, attrs: &[Attr]) -> Vec<(String, Attrs)> {
        let handle = self.handle(directory);
        let entries = self.must(directory, |client| client.list(&handle, AttrSet::of(attrs)));
        Vec::from_iter(entries.into_iter().map(|it| (it.name.escape_ascii().to_string(), it.attrs)))
    }

    /// One try at reading a file that may be damaged.
    pub(crate) fn try_read(&mut self, path: &str) -> Result<Bytes, Status> {
        let path = format!("/example/{}/{path}", self.fileset);
        let file = OpenFile::anonymous(self.session.call(|client, _| client.lookup_path(&path))?);
        self.session.call(|client, _| read_whole(client, &file))
    }

    fn handle(&mut self, path: &str) -> Filehandle {
        if !self.handles.contains_key(path) {
            let whole = format!("/example/{}/{path}", self.fileset);
            let handle = self.must(&whole, |client| client.lookup_path(&whole));
            self.handles.insert(path.into(), handle);
        }
        self.handles[path].clone()
    }

    fn file(&mut self, path: &str) -> OpenFile {
        OpenFile::anonymous(self.handle(path))
    }

    fn parent_and_name<'a>(&mut self, path: &'a str) -> (Filehandle, &'a str) {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        (self.handle(parent), name)
    }

    fn is_at_service_address(&self) -> bool {
        self.address.to_string() == Network::SPARE_IPV4
    }

    fn tries_in_doubt(&self) -> u32 {
        self.session.unanswered + self.failures
    }

    /// Sends a request until it has an answer other than an error that a fault excuses.
    fn call<T>(
        &mut self,
        mut request: impl FnMut(&mut wire::Client) -> Result<T, Status>,
    ) -> Result<T, Status> {
        let (mut tries, delays) = (Tries::new(), self.session.delays);
        loop {
            match self.session.call(|client, _| request(client)) {
                Err(status) if tries.go_on_after(status, self.name(), &self.fileset) => {}
                answer => {
                    self.failures += tries.failed;
                    // A single copy that restarts has forgotten what it had done for a forwarded client.
                    if self.fileset != REPLICATED {
                        self.failures += self.session.delays - delays;
                    }
                    return answer;
                }
            }
        }
    }

    #[track_caller]
    fn must<T>(
        &mut self,
        what: impl Display,
        request: impl FnMut(&mut wire::Client) -> Result<T, Status>,
    ) -> T {
        match self.call(request) {
            Ok(value) => value,
            Err(status) => panic!("{} got {status:?} in {} for {what}", self.name(), self.fileset),
        }
    }

    /// Gives up all state after an error that leaves it unknown.
    fn abandon_lock(&mut self, status: Status) {
        detail!("{}: gives up its lock after {status:?}", self.name());
        self.session.reboot();
    }

    fn close(&mut self, file: &OpenFile) {
        // An open that was not reclaimed is gone already.
        let _ = self.session.call(|client, _| client.close(file.clone()));
    }
}

impl Client for Wire {
    fn name(&self) -> &str {
        &self.session.name
    }

    fn read(&mut self, path: &str) -> Bytes {
        let file = self.file(path);
        self.must(format_args!("a read of {path}"), |client| read_whole(client, &file))
    }

    fn size(&mut self, path: &str) -> usize {
        let handle = self.handle(path);
        self.must(path, |client| client.getattr(&handle)).size() as usize
    }

    fn update(&mut self, path: &str, update: &Update) -> u32 {
        let file = self.file(path);
        let source = match update {
            Update::Clone { source, .. } => self.file(source),
            _ => file.clone(),
        };
        let before = self.tries_in_doubt();
        self.must(format_args!("{path}: {update}"), |client| match *update {
            Update::Write { offset, ref data } => {
                let done = client.write(&file, offset as u64, data)?;
                assert_eq!(
                    (done.count as usize, done.committed),
                    (data.len(), StableHow::FileSync)
                );
                Ok(())
            }
            Update::Clone { source_offset, offset, ref data, .. } => {
                let (from, to) = ((&source, source_offset as u64), (&file, offset as u64));
                client.clone_range(from, to, data.len() as u64)
            }
            Update::Truncate { size } => client.truncate(&file, size as u64),
            Update::Punch { offset, length } => {
                client.deallocate(&file, offset as u64, length as u64)
            }
            Update::Allocate { offset, length } => {
                client.allocate(&file, offset as u64, length as u64)
            }
        });
        self.tries_in_doubt() - before
    }

    fn write_and_commit(&mut self, path: &str, writes: &[Update]) -> Bytes {
        let file = self.file(path);
        loop {
            let verifiers = Vec::from_iter(writes.iter().map(|write| {
                let Update::Write { offset, data } = write else { panic!("{write} is no write") };
                let done = self.must(format_args!("{path}: unstable {write}"), |client| {
                    client.write_as(StableHow::Unstable, &file, *offset as u64, data)
                });
                assert_eq!(done.count as usize, data.len(), "a short write");
                done.verifier
            }));
            let contents = self.read(path);
            let verifier = self.must(format_args!("a commit of {path}"), |it| it.commit(&file));
            if verifiers.iter().all(|it| *it == verifier) {
                return contents;
            }
            detail!("{}: the verifier has changed, so it writes {path} again", self.name());
            count("commits with a new verifier");
        }
    }

    fn change_name(&mut self, change: &NameChange) {
        let before = self.tries_in_doubt();
        let (answer, if_repeated) = match change {
            NameChange::Create(path) => {
                let (dir, name) = self.parent_and_name(path);
                let opened = self.call(|client| client.open(&dir, name, Open::create(0o644)));
                (opened.map(|file| self.close(&file)), Status::Exist)
            }
            NameChange::Link { from, to } => {
                let (from, (dir, name)) = (self.parent_and_name(from), self.parent_and_name(to));
                let file = self.must(from.1, |client| client.lookup(&from.0, from.1));
                (self.call(|client| client.link(&file, &dir, name)), Status::Exist)
            }
            NameChange::Rename { from, to } => {
                let (from, to) = (self.parent_and_name(from), self.parent_and_name(to));
                (self.call(|client| client.rename((&from.0, from.1), (&to.0, to.1))), Status::Noent)
            }
            NameChange::Remove(path) => {
                let (dir, name) = self.parent_and_name(path);
                (self.call(|client| client.remove(&dir, name)), Status::Noent)
            }
        };
        // Only a service address remembers a first outcome beyond its session, and for one move.
        let remembered = u32::from(self.is_at_service_address() && self.fileset == REPLICATED);
        let may_be_repeat = self.tries_in_doubt() - before > remembered;
        assert!(
            answer.is_ok() || (may_be_repeat && answer == Err(if_repeated)),
            "{} got {answer:?} in {} for {change:?}",
            self.name(),
            self.fileset,
        );
    }

    fn list(&mut self, directory: &str) -> Vec<Entry> {
        let entries = self.list_with(directory, &[Attr::Fileid, Attr::Numlinks]).into_iter();
        entries.map(|(name, it)| Entry { name, id: it.fileid(), links: it.links() }).collect()
    }

    fn try_lock(&mut self, path: &str) -> bool {
        let root = self.handle("");
        let mut file = self.must(path, |client| client.open(&root, path, Open::BOTH));
        match self.session.call(|client, _| client.lock(&mut file, WHOLE_FILE)) {
            Ok(()) => self.session.locked = Some(file),
            Err(Status::Denied) => self.close(&file),
            Err(status) => self.abandon_lock(status),
        }
        self.session.locked.is_some()
    }

    fn still_has_lock(&mut self) -> bool {
        let answer = self.session.call(|client, locked| {
            let Some(file) = locked else { return client.renew() };
            let stateid = file.lock_stateid.expect("the file is not locked");
            client.read(&OpenFile { stateid, ..file.clone() }, 0, 1).map(drop)
        });
        answer.unwrap_or_else(|status| self.abandon_lock(status));
        self.session.locked.is_some()
    }

    fn unlock(&mut self) {
        let answer = self.session.call(|client, locked| match locked {
            Some(file) => client.unlock(file, WHOLE_FILE),
            None => client.renew(),
        });
        answer.unwrap_or_else(|status| self.abandon_lock(status));
        if let Some(file) = self.session.locked.take() {
            self.close(&file);
        }
    }
}

impl integration::Racer for Wire {
    fn name(&self) -> String {
        self.session.name.clone()
    }

    fn send<T>(
        &mut self,
        request: impl FnMut(&mut wire::Client) -> Result<T, Status>,
    ) -> Result<T, Status> {
        self.call(request)
    }

    fn lost_tries(&self) -> u32 {
        self.tries_in_doubt()
    }

    fn disruptions(&self) -> u32 {
        self.session.disruptions + self.failures
    }
}

fn read_whole(client: &mut wire::Client, file: &OpenFile) -> Result<Bytes, Status> {
    let read = client.read(file, 0, READ_BYTES)?;
    assert!(read.eof, "a read gives {} bytes, and not the end of the file", read.data.len());
    Ok(read.data)
}
