//! The tables, and the two writes that are all that ever changes them.

use std::net::IpAddr;
use std::ops::Deref;

use fileset::FilesetId;
use names::Label;
use peer::Fingerprint;
use rpds::{RedBlackTreeMapSync as Table, RedBlackTreeSetSync as Set};
use serde::{Deserialize, Serialize};

use crate::{
    Admin, CellSettings, Directory, Fileset, Invitation, Job, JobId, Junction, Place, Redirect,
    Server, ServerId, ServiceAddress, Standing, Target,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "most records are filesets")]
pub enum Record {
    Cell(CellSettings),
    Server(Server),
    Fileset(Fileset),
    Junction(Junction),
    Admin(Admin),
    Invitation(Invitation),
    Job(Box<Job>),
    Address(ServiceAddress),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Key {
    Cell,
    Server(ServerId),
    Fileset(FilesetId),
    Junction(Place),
    Admin(Label),
    Invitation(Fingerprint),
    Job(JobId),
    Address(IpAddr),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "nearly all writes are puts")]
pub enum Write {
    Put(Record),
    Delete(Key),
}

impl Record {
    pub fn key(&self) -> Key {
        match self {
            Self::Cell(_) => Key::Cell,
            Self::Server(server) => Key::Server(server.id),
            Self::Fileset(fileset) => Key::Fileset(fileset.id),
            Self::Junction(junction) => Key::Junction(junction.place.clone()),
            Self::Admin(admin) => Key::Admin(admin.name.clone()),
            Self::Invitation(invitation) => Key::Invitation(invitation.fingerprint),
            Self::Job(job) => Key::Job(job.id),
            Self::Address(address) => Key::Address(address.ip()),
        }
    }
}

/// The cell at one moment. Clones share their tables, so they cost next to nothing.
#[derive(Clone, Debug, Default)]
pub struct Database {
    /// The position in the Raft log of the last write.
    pub revision: u64,
    pub cell: CellSettings,
    /// Removed ones too.
    pub servers: Table<ServerId, Server>,
    pub filesets: Table<FilesetId, Fileset>,
    pub junctions: Table<Place, Junction>,
    pub admins: Table<Label, Admin>,
    pub invitations: Table<Fingerprint, Invitation>,
    pub jobs: Table<JobId, Job>,
    pub addresses: Table<IpAddr, ServiceAddress>,
    by_name: Table<Label, FilesetId>,
    by_target: Table<FilesetId, Set<Place>>,
}

impl Database {
    pub fn apply(&mut self, write: Write) {
        match write {
            Write::Put(record) => {
                self.delete(&record.key());
                self.insert(record);
            }
            Write::Delete(key) => self.delete(&key),
        }
    }

    fn insert(&mut self, record: Record) {
        match record {
            Record::Cell(cell) => self.cell = cell,
            Record::Server(server) => self.servers.insert_mut(server.id, server),
            Record::Fileset(fileset) => {
                self.by_name.insert_mut(fileset.name.clone(), fileset.id);
                self.filesets.insert_mut(fileset.id, fileset);
            }
            Record::Junction(junction) => {
                if let Target::Fileset(id) = junction.target {
                    let places = self.by_target.get(&id).cloned().unwrap_or_default();
                    self.by_target.insert_mut(id, places.insert(junction.place.clone()));
                }
                self.junctions.insert_mut(junction.place.clone(), junction);
            }
            Record::Admin(admin) => self.admins.insert_mut(admin.name.clone(), admin),
            Record::Invitation(invitation) => {
                self.invitations.insert_mut(invitation.fingerprint, invitation)
            }
            Record::Job(job) => self.jobs.insert_mut(job.id, *job),
            Record::Address(address) => self.addresses.insert_mut(address.ip(), address),
        }
    }

    fn delete(&mut self, key: &Key) {
        match key {
            Key::Cell => self.cell = CellSettings::default(),
            Key::Server(id) => _ = self.servers.remove_mut(id),
            Key::Fileset(id) => {
                self.filesets.get(id).map(|fileset| self.by_name.remove_mut(&fileset.name));
                self.filesets.remove_mut(id);
            }
            Key::Junction(place) => {
                if let Some(&Junction { target: Target::Fileset(id), .. }) =
                    self.junctions.get(place)
                {
                    match self.by_target[&id].remove(place) {
                        none if none.is_empty() => _ = self.by_target.remove_mut(&id),
                        places => self.by_target.insert_mut(id, places),
                    }
                }
                self.junctions.remove_mut(place);
            }
            Key::Admin(name) => _ = self.admins.remove_mut(name),
            Key::Invitation(fingerprint) => _ = self.invitations.remove_mut(fingerprint),
            Key::Job(id) => _ = self.jobs.remove_mut(id),
            Key::Address(ip) => _ = self.addresses.remove_mut(ip),
        }
    }

    /// Whether clients would see the same thing. May say no when they would.
    pub fn has_layout_of(&self, other: &Self) -> bool {
        self.cell == other.cell
            && self.filesets.ptr_eq(&other.filesets)
            && self.junctions.ptr_eq(&other.junctions)
    }

    /// The servers that have not been removed.
    pub fn members(&self) -> impl Iterator<Item = &Server> {
        self.servers.values().filter(|server| server.standing != Standing::Removed)
    }

    pub fn member_named(&self, name: &Label) -> Option<&Server> {
        self.members().find(|server| server.name == *name)
    }

    pub fn server_name(&self, id: ServerId) -> String {
        self.servers
            .get(&id)
            .map_or_else(|| format!("{:016x}", id.0), |server| server.name.to_string())
    }

    pub fn fileset_named(&self, name: &Label) -> Option<&Fileset> {
        self.filesets.get(self.by_name.get(name)?)
    }

    pub fn filesets_by_name(&self) -> impl Iterator<Item = &Fileset> {
        self.by_name.values().map(|id| &self.filesets[id])
    }

    pub fn filesets_on(&self, server: ServerId) -> impl Iterator<Item = &Fileset> {
        self.filesets_by_name().filter(move |fileset| fileset.location_on(server).is_some())
    }

    /// A fileset that is no more than a directory of this one.
    pub fn subtree_in(&self, id: FilesetId) -> Option<&Fileset> {
        let covering = self.junctions_in(Some(id)).filter(|junction| junction.covers_subtree);
        covering.into_iter().find_map(|junction| match junction.target {
            Target::Fileset(inner) => self.filesets.get(&inner),
            Target::External(_) => None,
        })
    }

    /// Whether a client can be sent to each of the fileset's servers.
    pub fn can_follow(&self, fileset: &Fileset) -> bool {
        let mut servers =
            fileset.offered().filter_map(|location| self.servers.get(&location.server));
        self.redirect_of(fileset) == Redirect::Refer
            && servers.all(|it| it.endpoints.nfs_port == crate::NFS_PORT)
    }

    pub fn redirect_of(&self, fileset: &Fileset) -> Redirect {
        fileset.redirect.unwrap_or(self.cell.redirect)
    }

    /// What on a server overlaps a directory, in words.
    pub fn user_of(&self, server: ServerId, directory: &Directory) -> Option<String> {
        self.user_among(server, directory, self.filesets.values())
    }

    /// As [`Database::user_of`], among the server's pools and some of the filesets.
    pub fn user_among<'a>(
        &self,
        server: ServerId,
        directory: &Directory,
        mut filesets: impl Iterator<Item = &'a Fileset>,
    ) -> Option<String> {
        let overlaps = |fileset: &&Fileset| {
            let own = fileset.location_on(server).and_then(|location| location.backing.directory());
            own.is_some_and(|own| own.overlaps(directory))
        };
        let fileset =
            filesets.find(overlaps).map(|fileset| format!("the fileset {}", fileset.name));
        let mut pools = self.servers.get(&server).into_iter().flat_map(|server| &server.pools);
        fileset.or_else(|| {
            pools
                .find(|(_, pool)| pool.overlaps(directory))
                .map(|(name, _)| format!("the pool {name}"))
        })
    }

    /// Locks would not hold between two filesets that shared files.
    pub fn check_unused(&self, server: ServerId, directory: &Directory) -> Result<(), String> {
        let Some(user) = self.user_of(server, directory) else { return Ok(()) };
        Err(format!(
            "{} overlaps {user} on {}; choose a directory that is neither in nor around it",
            directory.path.display(),
            self.server_name(server)
        ))
    }

    /// The places of the junctions that lead to a fileset.
    pub fn mounts_of(&self, id: FilesetId) -> impl Iterator<Item = &Place> {
        self.by_target.get(&id).into_iter().flatten()
    }
}

/// Writes that are being decided, and the database as it will be after them.
#[derive(Clone, Debug)]
pub struct Draft {
    database: Database,
    writes: Vec<Write>,
}

impl Draft {
    pub fn new(database: Database) -> Self {
        Self { database, writes: Vec::new() }
    }

    pub fn put(&mut self, record: Record) {
        self.write(Write::Put(record));
    }

    pub fn delete(&mut self, key: Key) {
        self.write(Write::Delete(key));
    }

    fn write(&mut self, write: Write) {
        self.database.apply(write.clone());
        self.writes.push(write);
    }

    pub fn is_unchanged(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn into_writes(self) -> Vec<Write> {
        self.writes
    }
}

impl Deref for Draft {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}
