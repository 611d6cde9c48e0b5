//! Cells of real daemons, through `glamour-admin` and the wire-level client.

mod administrators;
mod archives;
mod commands;
mod flags;
mod jobs;
mod managed;
mod membership;
mod quorum;
mod several_cells;
mod upgrade;

use integration::Server;
use integration::wire::{Client, walk};
use nfs4_proto::{Attr, AttrSet, Op, Status};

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

/// The name of the server that leads, as `server` sees it.
#[track_caller]
fn leader(server: &Server) -> String {
    server.admin().json("status")["leader"].as_str().expect("there is no leader").into()
}
