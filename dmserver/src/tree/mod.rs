//! Builds the tree that clients see from the cells' databases: `/` and `.domainroot` here, and all
//! below `/CELL` in `cell`.

mod cell;
mod lineage;
mod promoted_files;

pub(crate) use promoted_files::PromotedFiles;

use std::collections::HashMap;
use std::sync::Arc;

use celldb::{Database, ServerId, UnixTime};
use fileset::{
    FilesetGeneration, FilesetId, HandleKey, Name, ObjectSpace, Skeleton, Store, Timestamp,
};
use locate::Reference;
use nfs4d::{Copies, Fileset, Junctions, MountPoint, Reach, Rules};

use crate::stores::Holdings;
use crate::{Member, Node};
use cell::CellBuilder;

/// The server's `/`, which is above every cell.
pub(crate) const ROOT: FilesetId = FilesetId(1);

/// Where clients are told to look for a fileset.
pub(crate) enum Whereabouts {
    /// On whichever server they asked, at this path.
    Everywhere(Vec<Name>),
    /// On these servers, at this path below `.filesets`.
    On {
        path: Vec<Name>,
        servers: Vec<ServerId>,
    },
    External(Reference),
}

pub(crate) struct Entry {
    pub fileset: Arc<Fileset>,
    pub whereabouts: Whereabouts,
    /// `None` for the root.
    pub member: Option<Arc<Member>>,
}

pub(crate) type Tree = HashMap<FilesetId, Entry>;

/// One cell's share of the input.
pub(crate) struct CellView<'a> {
    pub member: &'a Arc<Member>,
    pub database: &'a Database,
    pub holdings: &'a Holdings,
    pub node: &'a Node,
}

pub(crate) fn build(cells: &[CellView], cells_changed: UnixTime) -> Tree {
    let mut tree = Tree::new();
    let Some(first) = cells.first() else { return tree };
    let mut above = Skeleton::new(ObjectSpace(ROOT.0), timestamp(cells_changed));
    let top = above.root();
    let domains = above.add_unlisted(top, &Name::new(".domainroot").expect("a valid name"));
    let mut junctions = Junctions::new(0);
    for cell in cells {
        let (id, name) = (cell.member.cell.id, cell.member.cell.name.to_name());
        junctions.insert(&[top], name.clone(), id);
        CellBuilder::new(cell).finish(MountPoint { fileset: ROOT, dir: top, name }, &mut tree);
    }
    let names = Vec::from_iter(
        cells.iter().map(|cell| (cell.member.cell.name.to_name(), cell.member.cell.id)),
    );
    junctions
        .insert_fallback(domains, Arc::new(move |domain| Some(cell_of_domain(&names, domain))));
    let rules = Rules::union(cells.iter().map(|cell| &*tree[&cell.member.cell.id].fileset.rules));
    let root = Fileset {
        store: Some(Arc::new(above)),
        junctions,
        ..bare_fileset(ROOT, first.member, Arc::new(rules))
    };
    tree.insert(
        ROOT,
        Entry {
            fileset: Arc::new(root),
            whereabouts: Whereabouts::Everywhere(Vec::new()),
            member: None,
        },
    );
    tree
}

/// DNS says which domains lead here, so the server need not know them. Among several cells, a
/// domain means the one with its name, or with its first label, or else the first.
fn cell_of_domain(cells: &[(Name, FilesetId)], domain: &Name) -> FilesetId {
    let named =
        |wanted: &[u8]| cells.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(wanted));
    let first_label = domain.as_bytes().split(|&byte| byte == b'.').next().unwrap_or_default();
    named(domain.as_bytes()).or_else(|| named(first_label)).unwrap_or(&cells[0]).1
}

fn timestamp(time: UnixTime) -> Timestamp {
    Timestamp { seconds: time.0 as i64, nanos: 0 }
}

/// One with no store and no junctions, to which no client is referred.
fn bare_fileset(id: FilesetId, member: &Member, rules: Arc<Rules>) -> Fileset {
    Fileset {
        id,
        generation: FilesetGeneration::default(),
        key: HandleKey(member.cell.handle_key),
        rules,
        object_rules: None,
        mount_paths: None,
        store: None,
        arbiter: None,
        junctions: Junctions::default(),
        mounted_at: None,
        reach: Reach::Fixed,
        has_moved: false,
        copies: Copies::None,
        may_delegate: false,
        gate: None,
        kin: Arc::default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_finds_its_cell_among_several() {
        let name = |text| Name::new(text).unwrap();
        let cells = [
            (name("first"), FilesetId(1)),
            (name("lab"), FilesetId(2)),
            (name("lab.example"), FilesetId(3)),
        ];
        for (domain, id) in [("LAB.example", 3), ("lab.test", 2), ("other.test", 1)] {
            assert_eq!(cell_of_domain(&cells, &name(domain)), FilesetId(id));
        }
    }
}
