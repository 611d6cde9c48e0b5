//! Checks a server's flags against its own disks, before the cell hears of them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use celldb::{Declaration, Directory, Endpoints, Export, Referral, Rule};
use fileset::FilesetId;
use names::Label;

use crate::{Member, Node, directories};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportFlag {
    pub name: Label,
    pub directory: PathBuf,
}

/// `--allow`, `--export` and `--refer`.
#[derive(Clone, Debug, Default)]
pub struct Flags {
    pub allow: Vec<Rule>,
    pub exports: Vec<ExportFlag>,
    pub referrals: Vec<Referral>,
}

#[derive(Debug, thiserror::Error)]
pub enum DeclarationError {
    #[error("{0}")]
    Directory(String),
    #[error("two exports are called {0}; name one with --export NAME=DIR")]
    SameName(Label),
    #[error("cannot export both {} and {}: one contains the other, and locks would not hold between them", .0.display(), .1.display())]
    Overlap(PathBuf, PathBuf),
    #[error("cannot refer {path}: {} is not a directory", missing.display())]
    NoParent { path: names::CellPath, missing: PathBuf },
}

impl Flags {
    /// Changes nothing, so it can come before the server founds or joins a cell.
    pub fn check(&self, node: &Node) -> Result<(), DeclarationError> {
        let mut directories = self.directories(node)?;
        directories.sort();
        if let Some([outer, inner]) =
            directories.array_windows().find(|[outer, inner]| outer.contains(inner))
        {
            return Err(DeclarationError::Overlap(outer.path.clone(), inner.path.clone()));
        }
        let mut names = BTreeSet::new();
        if let Some(export) = self.exports.iter().find(|export| !names.insert(&export.name)) {
            return Err(DeclarationError::SameName(export.name.clone()));
        }
        self.referrals.iter().try_for_each(|referral| self.check_parent(node, referral))
    }

    fn directories(&self, node: &Node) -> Result<Vec<Directory>, DeclarationError> {
        let inspect = |ExportFlag { directory, .. }: &ExportFlag| {
            directories::awaited_export(directory, &node.state)
                .map_or_else(|| directories::inspect_export(directory, node.state.path()), Ok)
        };
        self.exports
            .iter()
            .map(inspect)
            .collect::<Result<_, _>>()
            .map_err(DeclarationError::Directory)
    }

    /// A flag makes no directories in an export.
    fn check_parent(&self, node: &Node, referral: &Referral) -> Result<(), DeclarationError> {
        let [top, between @ .., _] = referral.path.names() else { return Ok(()) };
        let Some(export) = self.exports.iter().find(|export| export.name.to_name() == *top) else {
            return Ok(());
        };
        if directories::awaited_export(&export.directory, &node.state).is_some() {
            return Ok(());
        }
        let mut dir = export.directory.clone();
        for name in between {
            dir.push(String::from_utf8_lossy(name.as_bytes()).as_ref());
            if !dir.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
                return Err(DeclarationError::NoParent {
                    path: referral.path.clone(),
                    missing: dir,
                });
            }
        }
        Ok(())
    }

    /// What to tell the cell. From now on the server serves these exports of that cell and no others.
    pub fn declare(
        self,
        node: &Node,
        member: &Member,
        endpoints: Endpoints,
    ) -> Result<Declaration, DeclarationError> {
        let (identity, directories) = (node.identity(), self.directories(node)?);
        let exports =
            self.exports.into_iter().zip(directories).map(|(ExportFlag { name, .. }, found)| {
                let id = identity.export_id(member.cell.id, &name);
                Export { id, name, directory: usual_directory(member, id, found) }
            });
        let exports = Vec::from_iter(exports.filter(|export| is_still_ours(node, member, export)));
        for export in &exports {
            node.check_other_cells(member, &export.directory)
                .map_err(DeclarationError::Directory)?;
        }
        node.permit_exports(&exports);
        Ok(Declaration {
            server: member.id,
            endpoints,
            allow: self.allow,
            rules_at_start: None,
            exports,
            referrals: self.referrals,
        })
    }
}

/// While an export's file system is not mounted, the database goes on saying where it belongs. For
/// an export that this server has no record of, nothing else does.
fn usual_directory(member: &Member, id: FilesetId, found: Directory) -> Directory {
    let database = member.database();
    let location = database.filesets.get(&id).and_then(|fileset| fileset.location_on(member.id));
    let usual = location.and_then(|location| location.backing.directory());
    usual.filter(|usual| directories::lacks_mount(usual, &found)).cloned().unwrap_or(found)
}

/// An export that was migrated stays declared for as long as the cell has the fileset, which a move
/// that is rolled back needs. After that the flag would make a new one of the old directory.
fn is_still_ours(node: &Node, member: &Member, export: &Export) -> bool {
    let Some(fence) = node.fences.get(export.id) else { return true };
    let database = member.database();
    let fileset = database.filesets.get(&export.id);
    if fileset.is_none_or(|fileset| fileset.moved_by.is_some()) {
        tracing::warn!(
            "{} was migrated to {}, so {} is no longer served; leave its --export out",
            export.name,
            fence.to,
            export.directory.path.display()
        );
    }
    fileset.is_some()
}
