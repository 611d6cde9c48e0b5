//! Linux as the client. `workloads/torture_agent.py` makes the system calls in a guest.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use bytes::Bytes;
use integration::{Guest, Host, Job, Kernel, Network, PATIENCE, package_file, quote};
use nfs4_proto::Status;
use rustix::io::Errno;
use serde_json::{Value, json};

use super::errors::Tries;
use super::{Client, Entry};
use crate::admins::items;
use crate::model::{NameChange, Update};

const AGENT_PORT: u16 = 7000;
/// The model expects a name that one client has changed to show at once at every other.
const MOUNT_OPTIONS: &str = "vers=4.2,timeo=100,actimeo=0,lookupcache=none";

pub(crate) fn boot(network: &Network) -> Vec<Guest> {
    let mut guests = [Kernel::V6_12, Kernel::V6_1].map(|kernel| network.guest_with(kernel));
    guests.iter_mut().for_each(Guest::never_reuse);
    guests.into()
}

/// Starts a process in its guest for each client.
pub(crate) struct Agent<'a> {
    guest: &'a Guest,
    _job: Job<'a>,
}

pub(crate) struct Linux {
    name: String,
    fileset: String,
    connection: BufReader<TcpStream>,
}

impl<'a> Agent<'a> {
    pub(crate) fn start(guest: &'a Guest) -> Self {
        let program = quote(package_file("workloads/torture_agent.py"));
        let mut job = guest.spawn(&format!("exec /usr/bin/python3 -IS {program} {AGENT_PORT}"));
        assert_eq!(job.read_line(), "listening");
        Self { guest, _job: job }
    }

    /// Mounts the fileset from `address`. The client is steered from `host`.
    pub(crate) fn client(
        &self,
        name: &str,
        host: &Host,
        address: Ipv4Addr,
        fileset: &str,
    ) -> Linux {
        let root = format!("/mnt/{name}");
        self.guest.mount_with(MOUNT_OPTIONS, &format!("{address}:/example/{fileset}"), &root);
        let agent = (self.guest.port().ipv4(), AGENT_PORT);
        let stream = host.enter(|| TcpStream::connect(agent)).expect("cannot reach the agent");
        stream.set_read_timeout(Some(PATIENCE)).expect("cannot set a timeout");
        stream.set_nodelay(true).expect("cannot set an option");
        let mut client = Linux {
            name: name.into(),
            fileset: fileset.into(),
            connection: BufReader::new(stream),
        };
        client.call(json!(["chdir", root]), &[]);
        client
    }
}

impl Linux {
    /// `request` is the name of one of the agent's methods, and its arguments.
    fn call(&mut self, request: Value, data: &[u8]) -> (Value, Bytes) {
        let mut tries = Tries::new();
        loop {
            let errno = match self.exchange(&request, data) {
                Ok((0, value, data)) => return (value, data),
                Ok((errno, ..)) => Errno::from_raw_os_error(errno),
                Err(error) => panic!("{} has no answer to {request}: {error}", self.name),
            };
            let status = match errno {
                Errno::IO => Some(Status::Io),
                Errno::NOSPC => Some(Status::Nospc),
                Errno::ROFS => Some(Status::Rofs),
                _ => None,
            };
            let goes_on = status.is_some_and(|it| tries.go_on_after(it, &self.name, &self.fileset));
            assert!(goes_on, "{} got {errno} in {} for {request}", self.name, self.fileset);
        }
    }

    fn exchange(&mut self, request: &Value, data: &[u8]) -> io::Result<(i32, Value, Bytes)> {
        let header = format!("{}\n", json!([request, data.len()]));
        self.connection.get_mut().write_all(&[header.as_bytes(), data].concat())?;
        let mut line = String::new();
        self.connection.read_line(&mut line)?;
        let (errno, value, length): (i32, Value, usize) = serde_json::from_str(&line)?;
        let mut data = vec![0; length];
        self.connection.read_exact(&mut data)?;
        Ok((errno, value, data.into()))
    }
}

impl Client for Linux {
    fn name(&self) -> &str {
        &self.name
    }

    fn read(&mut self, path: &str) -> Bytes {
        self.call(json!(["read", path]), &[]).1
    }

    fn size(&mut self, path: &str) -> usize {
        self.call(json!(["size", path]), &[]).0.as_u64().expect("not a size") as usize
    }

    /// Linux does not say what it has sent again. No other client has the file meanwhile, so a
    /// repeat changes nothing.
    fn update(&mut self, path: &str, update: &Update) -> u32 {
        let kind = update.kind();
        match update {
            Update::Write { offset, data } => self.call(json!([kind, path, offset]), data),
            Update::Clone { source, source_offset, offset, data } => {
                self.call(json!([kind, path, offset, data.len(), source, source_offset]), &[])
            }
            Update::Truncate { size } => self.call(json!([kind, path, size]), &[]),
            Update::Punch { offset, length } | Update::Allocate { offset, length } => {
                self.call(json!([kind, path, offset, length]), &[])
            }
        };
        0
    }

    fn write_and_commit(&mut self, path: &str, writes: &[Update]) -> Bytes {
        let (mut ranges, mut all_data) = (Vec::new(), Vec::new());
        for write in writes {
            let Update::Write { offset, data } = write else { panic!("{write} is no write") };
            ranges.push((offset, data.len()));
            all_data.extend_from_slice(data);
        }
        self.call(json!(["write_and_commit", path, ranges]), &all_data).1
    }

    fn change_name(&mut self, change: &NameChange) {
        let request = match change {
            NameChange::Create(path) => json!(["create", path]),
            NameChange::Link { from, to } => json!(["link", from, to]),
            NameChange::Rename { from, to } => json!(["rename", from, to]),
            NameChange::Remove(path) => json!(["remove", path]),
        };
        self.call(request, &[]);
    }

    fn list(&mut self, directory: &str) -> Vec<Entry> {
        let entry = |it: &Value| {
            let (name, id, links) = serde_json::from_value(it.clone()).expect("not an entry");
            Entry { name, id, links }
        };
        items(&self.call(json!(["entries", directory]), &[]).0).map(entry).collect()
    }

    fn try_lock(&mut self, path: &str) -> bool {
        self.call(json!(["try_lock", path]), &[]).0 == true
    }

    fn still_has_lock(&mut self) -> bool {
        self.call(json!(["still_has_lock"]), &[]).0 == true
    }

    fn unlock(&mut self) {
        self.call(json!(["unlock"]), &[]);
    }
}
