//! The tree that clients see: `/`, `/CELL`, its junctions, `.filesets` and `.domainroot`.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use fileset::{
    FilesetGeneration, FilesetId, HandleKey, Name, ObjectRef, ObjectSpace, Skeleton, Store,
    Timestamp,
};
use nfs4d::{Cell, Fileset, Junctions, Location, MountPoint, Rules, ServiceIdentity, Unlocatable};

use crate::{Host, Identity, Label, Reference};

/// The server's `/`, which is above every cell.
const ROOT: FilesetId = FilesetId(1);

pub(crate) fn filesets_dir() -> Name {
    Name::new(".filesets").expect("a valid name")
}

fn domain_root_dir() -> Name {
    Name::new(".domainroot").expect("a valid name")
}

/// Where a fileset is served.
enum Place {
    /// On this server, at this path.
    Here(Vec<Name>),
    External(Reference),
}

pub struct Namespace {
    filesets: HashMap<FilesetId, (Arc<Fileset>, Place)>,
    service: ServiceIdentity,
    advertise: Option<Host>,
}

pub(crate) struct Builder {
    cell: FilesetId,
    cell_name: Name,
    key: HandleKey,
    rules: Arc<Rules>,
    revision: u64,
    /// The cell's own directories.
    skeleton: Skeleton,
    filesets: HashMap<FilesetId, (Fileset, Place)>,
}

impl Builder {
    pub(crate) fn new(
        identity: &Identity,
        rules: Rules,
        revision: u64,
        changed: Timestamp,
    ) -> Self {
        let (cell, cell_name) = (identity.cell_id(), identity.cell.to_name());
        let mut builder = Self {
            cell,
            cell_name: cell_name.clone(),
            key: identity.handle_key(),
            rules: Arc::new(rules),
            revision,
            skeleton: Skeleton::new(ObjectSpace(cell.0), changed),
            filesets: HashMap::new(),
        };
        let mut above = Skeleton::new(ObjectSpace(ROOT.0), changed);
        let (top, domains) = (above.root(), above.add_unlisted(above.root(), &domain_root_dir()));
        builder.skeleton.add_unlisted(builder.skeleton.root(), &filesets_dir());
        builder.add(ROOT, Some(Arc::new(above)), Place::Here(Vec::new()));
        builder.add(cell, None, Place::Here(vec![cell_name.clone()]));
        builder.mount(cell, MountPoint { fileset: ROOT, dir: top, name: cell_name });
        // DNS says which domains lead here, so the server need not know them.
        builder.fileset_mut(ROOT).junctions.insert_fallback(domains, cell);
        builder
    }

    fn add(&mut self, id: FilesetId, store: Option<Arc<dyn Store>>, place: Place) {
        let fileset = Fileset {
            id,
            generation: FilesetGeneration::default(),
            key: self.key.clone(),
            rules: self.rules.clone(),
            store,
            junctions: Junctions::new(self.revision),
            mounted_at: None,
        };
        self.filesets.insert(id, (fileset, place));
    }

    fn fileset_mut(&mut self, id: FilesetId) -> &mut Fileset {
        &mut self.filesets.get_mut(&id).expect("added before it is mounted").0
    }

    /// Adds a fileset of this server, at `/NAME` and `/.filesets/NAME`.
    pub(crate) fn add_export(&mut self, id: FilesetId, label: &Label, store: Arc<dyn Store>) {
        let (name, root) = (label.to_name(), self.skeleton.root());
        self.add(
            id,
            Some(store),
            Place::Here(vec![self.cell_name.clone(), filesets_dir(), name.clone()]),
        );
        for dir in [root, self.skeleton.add_unlisted(root, &filesets_dir())] {
            self.mount(id, MountPoint { fileset: self.cell, dir, name: name.clone() });
        }
    }

    pub(crate) fn add_external(&mut self, id: FilesetId, reference: Reference, at: MountPoint) {
        self.add(id, None, Place::External(reference));
        self.mount(id, at);
    }

    /// A directory of the cell's own, made with its parents.
    pub(crate) fn directory(&mut self, path: &[Name]) -> (FilesetId, ObjectRef) {
        (
            self.cell,
            path.iter().fold(self.skeleton.root(), |dir, name| self.skeleton.add(dir, name)),
        )
    }

    /// `..` leads to the first place where a fileset was mounted.
    fn mount(&mut self, id: FilesetId, at: MountPoint) {
        self.fileset_mut(at.fileset).junctions.insert(at.dir, at.name.clone(), id);
        self.fileset_mut(id).mounted_at.get_or_insert(at);
    }

    pub(crate) fn finish(mut self, identity: &Identity, advertise: Option<Host>) -> Namespace {
        self.filesets.get_mut(&self.cell).expect("added at the start").0.store =
            Some(Arc::new(self.skeleton));
        let owner: Arc<[u8]> = format!("glamour {:016x}", identity.server_id()).into_bytes().into();
        let filesets = self
            .filesets
            .into_iter()
            .map(|(id, (fileset, place))| (id, (Arc::new(fileset), place)));
        Namespace {
            filesets: filesets.collect(),
            service: ServiceIdentity { scope: owner.clone(), owner },
            advertise,
        }
    }
}

impl Cell for Namespace {
    fn root(&self) -> FilesetId {
        ROOT
    }

    fn fileset(&self, id: FilesetId) -> Option<Arc<Fileset>> {
        self.filesets.get(&id).map(|(fileset, _)| fileset.clone())
    }

    fn locations(
        &self,
        id: FilesetId,
        _peer: SocketAddr,
        local: SocketAddr,
    ) -> Result<Vec<Location>, Unlocatable> {
        let own = self.advertise.clone().unwrap_or(Host::Address(local.ip()));
        Ok(vec![match &self.filesets.get(&id).ok_or(Unlocatable)?.1 {
            Place::Here(path) => Location { host: own.bare(), path: path.clone() },
            Place::External(Reference::Server { host, path }) => {
                Location { host: host.bare(), path: path.names().into() }
            }
        }])
    }

    fn service(&self, _local: SocketAddr) -> ServiceIdentity {
        self.service.clone()
    }
}
