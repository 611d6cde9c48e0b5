//! One cell's part of the tree: its own directories, filesets, snapshots, junctions and `.filesets`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use celldb::{Backing, Database, Junction, Redirect, Target, filesets_dir, snapshots_dir};
use fileset::{FilesetId, Name, ObjectRef, ObjectSpace, Skeleton, Store};
use nfs4d::{
    Copies, Fileset, Junctions, MountPath, MountPaths, MountPoint, ObjectRules, Reach, Rules,
};

use super::lineage::{Lineage, Objects, RulesInLineage};
use super::{CellView, Entry, Tree, Whereabouts, bare_fileset, timestamp};
use crate::nursery::Nursery;
use crate::unavailable::Unavailable;

/// The members of each lineage that migrations have taken apart.
fn parted_lineages(database: &Database) -> HashMap<FilesetId, Arc<[FilesetId]>> {
    let moved = database.filesets.values().filter(|fileset| fileset.moved_by.is_some());
    let mut lineages = HashMap::<_, Vec<_>>::from_iter(moved.map(|it| (it.lineage(), Vec::new())));
    for fileset in database.filesets.values() {
        lineages.entry(fileset.lineage()).and_modify(|members| members.push(fileset));
    }
    lineages.retain(|_, members| members.iter().any(|it| it.moved_by != members[0].moved_by));
    lineages
        .into_iter()
        .map(|(id, members)| (id, members.iter().map(|it| it.id).collect()))
        .collect()
}

pub(super) struct CellBuilder<'a> {
    cell: &'a CellView<'a>,
    id: FilesetId,
    rules: Arc<Rules>,
    /// The cell's own directories.
    skeleton: Skeleton,
    filesets: HashMap<FilesetId, (Fileset, Whereabouts)>,
    kin: HashMap<FilesetId, Arc<[FilesetId]>>,
    /// The lineages whose members differ in their rules.
    mixed: HashMap<FilesetId, Arc<Lineage>>,
    /// The filesets that others were promoted out of.
    parents: HashSet<FilesetId>,
}

impl<'a> CellBuilder<'a> {
    pub(super) fn new(cell: &'a CellView<'a>) -> Self {
        let (id, settings) = (cell.member.cell.id, &cell.database.cell);
        let skeleton = Skeleton::new(ObjectSpace(id.0), timestamp(settings.layout_changed));
        let mut builder = Self {
            cell,
            id,
            rules: Arc::new(celldb::rules(&settings.allow)),
            skeleton,
            filesets: HashMap::new(),
            kin: parted_lineages(cell.database),
            mixed: HashMap::new(),
            parents: cell.database.filesets.values().filter_map(|it| it.promoted_from).collect(),
        };
        builder.mixed = Lineage::all_mixed(cell, |record| builder.rules_of(record));
        builder
    }

    pub(super) fn finish(mut self, at: MountPoint, tree: &mut Tree) {
        let database = self.cell.database;
        let path = vec![at.name.clone()];
        self.add(self.id, Whereabouts::Everywhere(path)).mounted_at = Some(at);
        database.filesets.values().for_each(|record| self.add_fileset(record));
        database.junctions.values().for_each(|junction| self.add_junction(junction));
        database.cell.nurseries.iter().for_each(|nursery| self.add_nursery(nursery));
        self.add_filesets_dir();
        // A host that only one fileset admits must be able to walk to it.
        let rules = Rules::union(self.filesets.values().map(|(fileset, _)| &*fileset.rules));
        let (own, _) = self.filesets.get_mut(&self.id).expect("added above");
        own.rules = Arc::new(rules);
        own.store = Some(Arc::new(self.skeleton));
        for (id, (fileset, whereabouts)) in self.filesets {
            tree.insert(
                id,
                Entry {
                    fileset: Arc::new(fileset),
                    whereabouts,
                    member: Some(self.cell.member.clone()),
                },
            );
        }
    }

    /// A fileset that some callers cannot walk to is not listed there, since its name may be private too.
    fn add_filesets_dir(&mut self) {
        let dir = self.skeleton.add_unlisted(self.skeleton.root(), &filesets_dir());
        let mut unlisted = HashMap::new();
        for record in self.cell.database.filesets.values() {
            let name = record.name.to_name();
            let (fileset, _) = self.filesets.get_mut(&record.id).expect("added before");
            if fileset.mount_paths.is_some() {
                unlisted.insert(name.clone(), record.id);
                fileset.mounted_at.get_or_insert(MountPoint { fileset: self.id, dir, name });
            } else {
                self.mount(record.id, self.id, &[dir], name);
            }
        }
        let (own, _) = self.filesets.get_mut(&self.id).expect("added first");
        own.junctions.make_direct(dir);
        own.junctions.insert_fallback(dir, Arc::new(move |name| unlisted.get(name).copied()));
    }

    fn add(&mut self, id: FilesetId, whereabouts: Whereabouts) -> &mut Fileset {
        let fileset = bare_fileset(id, self.cell.member, self.rules.clone());
        &mut self.filesets.entry(id).or_insert((fileset, whereabouts)).0
    }

    fn add_fileset(&mut self, record: &celldb::Fileset) {
        let rules = self.rules_of(record);
        let is_forwarded = self.must_forward(record);
        let store = self.cell.holdings.store_for_clients(record, self.cell.member.id);
        let store = store.filter(|_| !is_forwarded).map(|store| match record.copies {
            // Its group passes requests on to the other locations.
            Some(_) => store,
            None => self.unless_pool_has_failed(record, store),
        });
        let held = self.cell.holdings.held(record.id).filter(|_| !is_forwarded);
        let group = held.and_then(|held| held.group.clone());
        let kin = self.kin.get(&record.lineage()).cloned().unwrap_or_default();
        let mount_paths = self.mount_paths(record);
        // A delegation through an old handle would outlast a change to its file's rules.
        let may_name_others =
            self.mixed.contains_key(&record.lineage()) && self.parents.contains(&record.id);
        let fileset = self.add_part(record, record.id, &[], &rules, store.clone());
        fileset.mount_paths = mount_paths;
        (fileset.kin, fileset.arbiter) = (kin, group.map(|(group, _)| group as _));
        // Others write to a directory in place, and at other locations. A release cannot wait for a client.
        fileset.may_delegate = record.pool().is_some()
            && fileset.copies == Copies::None
            && !record.paused
            && !may_name_others;
        (fileset.generation, fileset.junctions) =
            (record.generation, Junctions::new(record.layout_changed.0));
        if record.pool().is_some() && record.replica.is_none() {
            self.add_snapshots(record, store.map(|store| store.root()), &rules);
        }
    }

    fn must_forward(&self, record: &celldb::Fileset) -> bool {
        let hub = || self.cell.node.hub(self.cell.member);
        record.copies.is_some() && hub().is_some_and(|hub| hub.must_forward(record.id))
    }

    /// Clients of a fileset whose disk fails while it is served wait for the disk to come back.
    fn unless_pool_has_failed(
        &self,
        record: &celldb::Fileset,
        store: Arc<dyn Store>,
    ) -> Arc<dyn Store> {
        let holdings = self.cell.holdings;
        let pool = record.copy_on(self.cell.member.id).and_then(|at| at.pool());
        let has_failed = pool.is_some_and(|pool| holdings.pool_faults.contains_key(pool))
            && holdings.store(record.id).is_some_and(|opened| opened.is_ok());
        if has_failed { Arc::new(Unavailable::paused(&*store)) } else { store }
    }

    fn rules_of(&self, record: &celldb::Fileset) -> Arc<Rules> {
        let database = self.cell.database;
        let (own, ids) = (database.allow_of(record), database.ids_of(record));
        let allow = match own {
            [] if ids.is_empty() => return self.rules.clone(),
            [] => &database.cell.allow,
            own => own,
        };
        let celldb::IdMaps { users, groups } = ids.clone();
        let ids = nfs4d::IdMaps { users: users.0, groups: groups.0 };
        Arc::new(celldb::rules(allow).for_fileset(ids, !own.is_empty()))
    }

    fn mount_paths(&self, record: &celldb::Fileset) -> Option<Arc<MountPaths>> {
        let database = self.cell.database;
        let held = self.cell.holdings.held(record.id);
        let subtree = held.filter(|it| matches!(it.backing, Backing::Subtree { .. }));
        let root = subtree.and_then(|it| it.own_copy()).map(|store| store.root());
        let path = |place: &celldb::Place| MountPath {
            subtree: root.filter(|_| database.junctions[place].covers_subtree),
            within: place.within.unwrap_or(self.id),
            dirs: place.path.names().split_last().map_or(Vec::new(), |(_, dirs)| dirs.to_vec()),
        };
        let any_of = Vec::from_iter(database.restricted_mounts_of(record.id).into_iter().map(path));
        let source = database.restricting_source_of(record);
        (!any_of.is_empty() || source.is_some()).then(|| Arc::new(MountPaths { any_of, source }))
    }

    /// For the fileset itself, or for its snapshot `id`.
    fn object_rules(
        &self,
        (record, id): (&celldb::Fileset, FilesetId),
        own: &Arc<Rules>,
        store: Option<&Arc<dyn Store>>,
    ) -> Option<Arc<dyn ObjectRules>> {
        let source = match &record.replica {
            Some(replica) => self.cell.database.filesets.get(&replica.of)?,
            None => record,
        };
        let lineage = self.mixed.get(&source.lineage())?.clone();
        let objects = match source.id == id {
            true => self.objects_of(record),
            false => {
                let release = record.copy_on(self.cell.member.id).and_then(|it| it.release);
                let id = (release.unwrap_or(id), Default::default());
                Objects::Copy { source: source.id, id, store: store?.clone() }
            }
        };
        Some(Arc::new(RulesInLineage { lineage, own: own.clone(), objects }))
    }

    fn objects_of(&self, record: &celldb::Fileset) -> Objects {
        let holdings = self.cell.holdings;
        let whole = match holdings.held(record.id).map(|held| &held.backing) {
            Some(Backing::Subtree { of, .. }) => *of,
            _ => record.id,
        };
        match holdings.held(whole).filter(|held| held.usable_store().is_ok()) {
            Some(held) => match held.in_place.clone() {
                Some(store) => Objects::InPlace(store),
                None if record.generation == Default::default() => Objects::Managed(whole),
                None => Objects::Restored((whole, record.generation)),
            },
            None => Objects::Unavailable,
        }
    }

    fn reach(&self, record: &celldb::Fileset, is_part: bool) -> Reach {
        let (database, here) = (self.cell.database, record.location_on(self.cell.member.id));
        match database.redirect_of(record) {
            _ if record.locations.is_empty() => Reach::Fixed,
            Redirect::Forward => Reach::Forward,
            Redirect::Refer => Reach::Refer {
                is_offered: here.is_some_and(|here| record.is_up_to_date(here)),
                can_follow: database.can_follow(record),
                is_part,
            },
        }
    }

    /// A fileset, or what lies at `path` in it and has an `fsid` of its own.
    fn add_part(
        &mut self,
        record: &celldb::Fileset,
        id: FilesetId,
        path: &[Name],
        rules: &Arc<Rules>,
        store: Option<Arc<dyn Store>>,
    ) -> &mut Fileset {
        let mut servers = Vec::from_iter(record.offered().map(|location| location.server));
        if self.must_forward(record) {
            servers.retain(|&server| server != self.cell.member.id);
        }
        let is_current = servers.contains(&self.cell.member.id);
        let copies = match (&record.copies, &record.replica) {
            (Some(_), _) if is_current => Copies::Writable,
            (Some(_), _) => Copies::Behind,
            (None, Some(_)) => Copies::ReadOnly,
            (None, None) => Copies::None,
        };
        let may_be_in_use = store.is_some() || self.kin.contains_key(&record.lineage());
        let (reach, gate) = (
            self.reach(record, id != record.id),
            may_be_in_use.then(|| self.cell.node.gate(record)),
        );
        let object_rules = self.object_rules((record, id), rules, store.as_ref());
        let part = self
            .add(id, Whereabouts::On { path: [&[record.name.to_name()], path].concat(), servers });
        part.has_moved = record.moved_by.is_some() || record.replica.is_some();
        (part.copies, part.object_rules) = (copies, object_rules);
        (part.rules, part.store, part.reach, part.gate) = (rules.clone(), store, reach, gate);
        part
    }

    /// `.snapshot` and all in it admit the same clients as the fileset. Without `root` they are elsewhere.
    fn add_snapshots(
        &mut self,
        record: &celldb::Fileset,
        root: Option<ObjectRef>,
        rules: &Arc<Rules>,
    ) {
        let (id, name) =
            (FilesetId::derive(&[b"snapshots", &record.id.0.to_be_bytes()]), snapshots_dir());
        let mut listing =
            Skeleton::new(ObjectSpace(id.0), timestamp(record.managed.snapshots_changed));
        if record.copies.is_some() {
            // A server whose state disk has just failed does not hear of new snapshots. Its clients
            // wait until they are sent elsewhere, and are not told that there is no such snapshot.
            let member = self.cell.member.clone();
            listing.delay_misses_while(move || member.may_be_behind());
        }
        let top = listing.root();
        self.add_part(
            record,
            id,
            std::slice::from_ref(&name),
            rules,
            root.map(|_| Arc::new(listing) as _),
        )
        .mounted_at = root.map(|dir| MountPoint { fileset: record.id, dir, name: name.clone() });
        for snapshot in &record.managed.snapshots {
            let store = root.map(|_| self.snapshot_store(record, snapshot));
            self.add_part(
                record,
                snapshot.id,
                &[name.clone(), snapshot.name.to_name()],
                rules,
                store,
            );
            self.mount(snapshot.id, id, &[top], snapshot.name.to_name());
        }
        if let (Some((fileset, _)), Some(root)) = (self.filesets.get_mut(&record.id), root) {
            fileset
                .junctions
                .insert_fallback(root, Arc::new(move |asked| (*asked == name).then_some(id)));
        }
    }

    fn snapshot_store(
        &self,
        record: &celldb::Fileset,
        snapshot: &celldb::Snapshot,
    ) -> Arc<dyn Store> {
        let is_given =
            self.cell.holdings.held(record.id).is_some_and(|held| held.given_to.is_some());
        let missing = || {
            Unavailable::broken(
                snapshot.id,
                format!("no pool has {}@{}", record.name, snapshot.name),
            )
        };
        match self.cell.node.storage.store(snapshot.id) {
            // Its opens have gone along with the fileset's.
            _ if is_given => Arc::new(Unavailable::paused(&missing())),
            Some(store) => self.unless_pool_has_failed(record, store),
            // It is on its way from another location.
            None if record.copies.is_some() => Arc::new(Unavailable::paused(&missing())),
            None => Arc::new(missing()),
        }
    }

    /// One of the cell's own directories, which is made if need be.
    fn own_dir(&mut self, path: &[Name]) -> ObjectRef {
        path.iter().fold(self.skeleton.root(), |dir, name| self.skeleton.add(dir, name))
    }

    fn add_nursery(&mut self, celldb::Nursery { path, creation, .. }: &celldb::Nursery) {
        let dir = self.own_dir(path.names());
        self.skeleton.set_owner(dir, (creation.uid, creation.gid), creation.mode);
        let (running, member) = (self.cell.node.running.clone(), self.cell.member.clone());
        let nursery = Nursery { running, member, dir: path.clone(), rules: self.rules.clone() };
        let (own, _) = self.filesets.get_mut(&self.id).expect("added first");
        own.junctions.insert_nursery(dir, Arc::new(nursery));
    }

    fn add_junction(&mut self, junction: &Junction) {
        let Junction { place, target, .. } = junction;
        let Some((name, parents)) = place.path.names().split_last() else { return };
        let (within, chain) = match place.within {
            None => (self.id, vec![self.own_dir(parents)]),
            // Clients meet a junction only at a server that holds the fileset around it.
            Some(within) => match self.cell.holdings.anchor(place) {
                Some(chain) => (within, chain.to_vec()),
                None => return,
            },
        };
        let id = match target {
            Target::Fileset(id) => *id,
            // Another server's export needs an `fsid` of its own, and the same one on all of ours.
            Target::External(reference) => {
                let id = FilesetId::derive(&[
                    b"external",
                    format!("{within}{}={reference}", place.path).as_bytes(),
                ]);
                let rules = self.filesets[&within].0.rules.clone();
                self.add(id, Whereabouts::External(reference.clone())).rules = rules;
                id
            }
        };
        self.mount(id, within, &chain, name.clone());
    }

    /// `..` leads to the first place where a fileset is mounted.
    fn mount(&mut self, id: FilesetId, within: FilesetId, chain: &[ObjectRef], name: Name) {
        let (Some((target, _)), Some(&dir)) = (self.filesets.get_mut(&id), chain.last()) else {
            return;
        };
        target.mounted_at.get_or_insert_with(|| MountPoint {
            fileset: within,
            dir,
            name: name.clone(),
        });
        if let Some((parent, _)) = self.filesets.get_mut(&within) {
            parent.junctions.insert(chain, name, id);
        }
    }
}
