//! What must hold once the faults and the clients have stopped.

use std::collections::BTreeMap;

use bytes::Bytes;
use integration::NameRace;
use integration::wire::Attrs;
use nfs4_proto::{Attr, FileType};
use serde_json::{Value, json};

use crate::admins::{Admins, items, retry};
use crate::clients::{Client, Wire};
use crate::logs::note;
use crate::model::Fileset;
use crate::operator::Operator;
use crate::rig::{REPLICATED, Rig, SERVERS, SERVICE};
use crate::workloads;

const COMPARED_ATTRS: [Attr; 8] = [
    Attr::Type,
    Attr::Change,
    Attr::Size,
    Attr::Fileid,
    Attr::Mode,
    Attr::Numlinks,
    Attr::TimeMetadata,
    Attr::TimeModify,
];

/// The read-only commands that show the cell's database, with the fields that come from it.
const RECORDS: [(&str, &[&str]); 6] = [
    ("list", &["name", "paths", "snapshots", "redirect", "allow", "quota_bytes"]),
    ("server list", &["name", "peer_address", "role"]),
    ("pool list", &["server", "name", "directory"]),
    ("address list", &["address", "home", "server"]),
    ("schedule list", &["fileset", "name"]),
    ("job list", &["id", "command", "state", "started"]),
];

/// By path, each object's attributes and contents.
type Tree = BTreeMap<String, (Attrs, Bytes)>;

pub(crate) fn run(rig: &mut Rig, filesets: &[Fileset], race: &NameRace, operator: &Operator) {
    let admins = rig.admins();
    admins.wait_until_settled();
    let remove = format!("schedule remove {REPLICATED}");
    admins.command("a", &remove).expect("a healthy cell refuses a change");
    note!("checking the locks");
    filesets.iter().for_each(|fileset| check_locks_are_free(&admins, fileset));

    // Until then, a location may answer a read by asking the one that last wrote the file.
    note!("restarting all servers");
    SERVERS.iter().for_each(|server| rig.cell[server].daemon.kill());
    SERVERS.iter().for_each(|server| rig.cell[server].daemon.start());
    admins.wait_until_settled();

    note!("comparing the databases, the locations and the snapshots");
    check_databases(&admins);
    for fileset in filesets {
        check_locations(&admins, fileset, operator);
    }
    for server in SERVERS {
        workloads::race::check(race, &mut admins.client(REPLICATED, server));
    }
    if let Err(complaint) = admins.command("a", "check") {
        panic!("check fails: {complaint}");
    }
}

fn check_locks_are_free(admins: &Admins, fileset: &Fileset) {
    let mut client = admins.client(fileset.name, SERVICE);
    for lock in &fileset.locks {
        retry("a lock that nobody holds is granted", || {
            client
                .try_lock(&lock.path)
                .then_some(())
                .ok_or(format!("{}/{}", fileset.name, lock.path))
        });
        client.unlock();
    }
}

/// A change may be on its way, so a difference counts only if it lasts.
fn check_databases(admins: &Admins) {
    retry("all servers have the same digest of the database", || {
        let status = admins.query("a", "status");
        let digests = Vec::from_iter(items(&status["servers"]).map(|it| &it["database_digest"]));
        let are_equal = digests.len() == SERVERS.len()
            && digests.iter().all(|it| !it.is_null() && *it == digests[0]);
        are_equal.then_some(()).ok_or(format!("they are {digests:?}"))
    });
    for (command, fields) in RECORDS {
        let records = |server| {
            let record = |it: &Value| {
                let locations = Vec::from_iter(items(&it["locations"]).map(|it| &it["server"]));
                json!([Vec::from_iter(fields.iter().map(|field| &it[field])), locations])
            };
            let answer = admins.query(server, command);
            let records = answer.as_array().ok_or(format!("{server} does not answer"))?;
            Ok::<_, String>(Value::from_iter(records.iter().map(record)))
        };
        retry(&format!("all servers have the same `{command}`"), || {
            let first = records(SERVERS[0])?;
            SERVERS[1..].iter().try_for_each(|server| match records(server)? {
                other if other == first => Ok(()),
                other => Err(format!("{} has {first}, and {server} has {other}", SERVERS[0])),
            })
        });
    }
}

fn check_locations(admins: &Admins, fileset: &Fileset, operator: &Operator) {
    let shown = admins.query("a", &format!("show {}", fileset.name));
    let snapshots = Vec::from_iter(items(&shown["snapshots"]).filter_map(|it| it["name"].as_str()));
    for (_, name) in operator.destroyed.lock().iter().filter(|it| it.0 == fileset.name) {
        assert!(
            !snapshots.contains(&&**name),
            "{}@{name} was destroyed, and is back",
            fileset.name
        );
    }
    let mut first: Option<Tree> = None;
    for server in SERVERS.into_iter().chain([SERVICE]) {
        let client = &mut admins.client(fileset.name, server);
        for file in fileset.files() {
            workloads::read(&file.exclusive().expect("the clients have stopped"), client);
        }
        fileset.names.iter().for_each(|names| names.lock().check(client));

        let mut tree = Tree::new();
        add_to_tree(&mut tree, client, "");
        snapshots.iter().for_each(|it| add_to_tree(&mut tree, client, &format!(".snapshot/{it}")));
        let at = format!("{} at {server}", fileset.name);
        for (_, kept) in operator.snapshots.lock().iter().filter(|it| it.0.0 == fileset.name) {
            let found = tree.get(&kept.path).map(|(_, contents)| contents);
            assert!(found == Some(&kept.contents), "{at}: {} has changed or gone", kept.path);
        }
        let first = first.get_or_insert_with(|| tree.clone());
        if let Some(path) =
            tree.keys().chain(first.keys()).find(|it| tree.get(*it) != first.get(*it))
        {
            let [here, there] = [&tree, first].map(|tree| tree.get(path).map(|it| &it.0));
            panic!("{at}: {path} differs from that at {}:\n{here:?}\n{there:?}", SERVERS[0]);
        }
    }
}

fn add_to_tree(tree: &mut Tree, client: &mut Wire, directory: &str) {
    for (name, attrs) in client.list_with(directory, &COMPARED_ATTRS) {
        let path = if directory.is_empty() { name } else { format!("{directory}/{name}") };
        let contents = match attrs.get(Attr::Type) {
            FileType::Directory => {
                add_to_tree(tree, client, &path);
                Bytes::new()
            }
            _ => client.read(&path),
        };
        tree.insert(path, (attrs, contents));
    }
}
