//! Cells of real daemons, through `glamour-admin` and the wire-level client.

mod addresses;
mod administrators;
mod archives;
mod balancing;
mod commands;
mod compatibility;
mod console;
mod container;
mod demo;
mod dns;
mod doctor;
mod faults;
mod flags;
mod floods;
mod forwarding;
mod jobs;
mod kinds;
mod local_writes;
mod managed;
mod membership;
mod migration;
mod moved_clients;
mod name_service;
mod packaging;
mod placement;
mod protection;
mod quorum;
mod races;
mod replicas;
mod replication;
mod rules;
mod several_cells;
mod shared_pools;
mod tls;
mod trust;
mod upgrade;

use integration::Server;
use integration::wire::{Client, Open, walk};
use nfs4_proto::{Attr, AttrSet, Filehandle, Op, Status};

/// The sorted names in a directory, with spaces between.
#[track_caller]
fn listing(client: &mut Client, path: &str) -> String {
    let dir = client.lookup_path(path).unwrap();
    let entries = client.list(&dir, AttrSet::EMPTY).unwrap();
    let mut names = Vec::from_iter(
        entries.iter().map(|entry| String::from_utf8_lossy(&entry.name).into_owned()),
    );
    names.sort();
    names.join(" ")
}

/// The `HOST:/PATH` of each location that a server gives for a path.
fn locations(server: &Server, path: &str) -> Result<Vec<String>, Status> {
    let mut ops = walk(path);
    ops.push(Op::Getattr(AttrSet::of(&[Attr::FsLocations]).to_words()));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let found =
        server.wire_client().compound(ops).attrs()?.fs_locations().locations.into_iter().map(
            |location| {
                let path = String::from_iter(
                    location.root_path.iter().map(|name| format!("/{}", text(name))),
                );
                format!("{}:{path}", text(&location.servers[0]))
            },
        );
    Ok(found.collect())
}

/// Makes or replaces a file.
#[track_caller]
fn put(client: &mut Client, dir: &Filehandle, name: &str, contents: impl AsRef<[u8]>) {
    let _ = client.remove(dir, name);
    let file = client.open(dir, name, Open::create(0o644)).unwrap();
    for (index, piece) in contents.as_ref().chunks(1 << 20).enumerate() {
        assert_eq!(
            client.write(&file, (index as u64) << 20, piece).unwrap().count as usize,
            piece.len()
        );
    }
    client.close(file).unwrap();
}

/// A file's contents.
fn get(client: &mut Client, dir: &Filehandle, name: &str) -> Result<Vec<u8>, Status> {
    let file = client.open(dir, name, Open::READ)?;
    let contents = client.read_to_end(&file)?;
    client.close(file).map(|()| contents)
}

/// Bytes that do not compress, the same for each seed.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let words = std::iter::repeat_with(|| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state.to_le_bytes()
    });
    words.flatten().take(length).collect()
}

/// The name of the server that leads, as `server` sees it.
#[track_caller]
fn leader(server: &Server) -> String {
    server.admin().json("status")["leader"].as_str().expect("there is no leader").into()
}

/// The same client, come to another server.
fn follow(client: &Client, to: &Server) -> Client {
    let mut follower =
        to.host.enter(|| Client::connect_reserved(to.daemon.address(), client.minor_version));
    follower.owner = client.owner.clone();
    follower.establish().unwrap();
    follower
}
