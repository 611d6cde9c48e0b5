//! Filesets and snapshots as plain maps that are copied whole, beside the real ones.

use std::collections::BTreeMap;

use fileset::{CopyRange, FilesetId, Stability, XattrMode};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::fixture::{FILE, Files, MAIN, MIB, Server, bytes, name};

const PATHS: [&str; 4] = ["/a", "/b", "/dir/a", "/dir/b"];

#[derive(Clone, Debug)]
pub(crate) enum Op {
    File(Index, &'static str, FileOp),
    Snapshot(Index),
    Fork(Index),
    Restore(Index, Index),
    DestroySnapshot(Index),
    Destroy(Index),
    Promote(Index),
    Demote(Index),
    Tidy,
    Restart,
    Kill,
}

#[derive(Clone, Debug)]
pub(crate) enum FileOp {
    Write(usize, usize, u8),
    Resize(usize),
    Punch(usize, usize),
    Allocate(usize, usize),
    /// From that file's block to this one's, up to the source's end.
    Clone(&'static str, usize, usize),
    Xattr(Option<u8>),
    RenameTo(&'static str),
    Remove,
}

/// Near where inline data, blocks and chunks end.
fn offset() -> impl Strategy<Value = usize> {
    prop_oneof![2 => Just(0), 2 => 0..9000_usize, 1 => Just(4096), 2 => MIB - 70_000..MIB + 9000]
}

fn length() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 1..5000_usize, 1 => Just(4096), 2 => 30_000..200_000_usize]
}

pub(crate) fn op() -> impl Strategy<Value = Op> {
    let (path, any) = (|| prop::sample::select(&PATHS[..]), any::<Index>);
    let block = || prop_oneof![0..3_usize, 254..258_usize];
    let file_op = prop_oneof![
        8 => (offset(), length(), 0..=255_u8).prop_map(|(at, n, seed)| FileOp::Write(at, n, seed)),
        2 => offset().prop_map(FileOp::Resize),
        2 => (offset(), length()).prop_map(|(at, length)| FileOp::Punch(at, length)),
        1 => (offset(), length()).prop_map(|(at, length)| FileOp::Allocate(at, length)),
        2 => (path(), block(), block()).prop_map(|(path, from, to)| FileOp::Clone(path, from, to)),
        1 => prop::option::of(0..=255_u8).prop_map(FileOp::Xattr),
        1 => path().prop_map(FileOp::RenameTo),
        2 => Just(FileOp::Remove),
    ];
    prop_oneof![
        30 => (any(), path(), file_op).prop_map(|(fileset, path, op)| Op::File(fileset, path, op)),
        6 => any().prop_map(Op::Snapshot),
        2 => any().prop_map(Op::Fork),
        2 => (any(), any()).prop_map(|(fileset, snapshot)| Op::Restore(fileset, snapshot)),
        4 => any().prop_map(Op::DestroySnapshot),
        1 => any().prop_map(Op::Destroy),
        1 => any().prop_map(Op::Promote),
        2 => any().prop_map(Op::Demote),
        1 => Just(Op::Tidy),
        1 => Just(Op::Restart),
        1 => Just(Op::Kill),
    ]
}

#[derive(Clone, Default)]
struct File {
    data: Vec<u8>,
    xattr: Option<u8>,
}

#[derive(Clone, Default)]
struct Tree {
    has_dir: bool,
    files: BTreeMap<String, File>,
}

pub(crate) struct World {
    pub server: Server,
    filesets: BTreeMap<FilesetId, Tree>,
    /// Each with the fileset that it is of.
    snapshots: BTreeMap<FilesetId, (FilesetId, Tree)>,
    /// Children and parents that have had no restore since their promote.
    promoted: Vec<(FilesetId, FilesetId)>,
    last_id: u64,
}

fn pick<T: Copy>(index: &Index, items: impl IntoIterator<Item = T>) -> Option<T> {
    let items = Vec::from_iter(items);
    (!items.is_empty()).then(|| *index.get(&items))
}

impl World {
    pub(crate) fn new(server: Server) -> Self {
        let filesets = BTreeMap::from([(MAIN, Tree::default())]);
        Self { server, filesets, snapshots: BTreeMap::new(), promoted: Vec::new(), last_id: 1 }
    }

    pub(crate) fn snapshots(&self) -> Vec<FilesetId> {
        self.snapshots.keys().copied().collect()
    }

    fn snapshots_of(&self, id: FilesetId) -> Vec<FilesetId> {
        self.snapshots().into_iter().filter(|it| self.snapshots[it].0 == id).collect()
    }

    /// `None` if there was nothing to do it to.
    pub(crate) fn apply(&mut self, op: &Op) -> Option<()> {
        self.last_id += 1;
        let new = FilesetId(self.last_id);
        let fileset = |index| pick(index, self.filesets.keys().copied());
        match op {
            Op::File(index, path, op) => {
                let id = fileset(index)?;
                self.filesets.get_mut(&id)?.apply(&self.server.files(id), path, op)?;
            }
            Op::Snapshot(index) => {
                let id = fileset(index)?;
                self.server.snapshot(id, new).unwrap();
                self.snapshots.insert(new, (id, self.filesets[&id].clone()));
            }
            Op::Fork(index) => {
                let snapshot = pick(index, self.snapshots())?;
                self.server.fork(snapshot, new).unwrap();
                self.filesets.insert(new, self.snapshots[&snapshot].1.clone());
            }
            Op::Restore(index, which) => self.restore(fileset(index)?, which)?,
            Op::DestroySnapshot(index) => {
                let snapshot = pick(index, self.snapshots())?;
                self.server.destroy_snapshot(snapshot).unwrap();
                self.snapshots.remove(&snapshot);
            }
            Op::Destroy(index) => self.destroy(fileset(index).filter(|_| self.filesets.len() > 1)?),
            Op::Promote(index) => self.promote(fileset(index)?, new)?,
            Op::Demote(index) => self.demote(pick(index, self.promoted.clone())?)?,
            Op::Tidy => self.server.tidy().unwrap(),
            Op::Restart => self.server.restart(),
            Op::Kill => self.kill(),
        }
        Some(())
    }

    fn restore(&mut self, id: FilesetId, which: &Index) -> Option<()> {
        let snapshot = pick(which, self.snapshots_of(id))?;
        self.server.restore(id, snapshot, self.last_id).unwrap();
        self.filesets.insert(id, self.snapshots[&snapshot].1.clone());
        self.promoted.retain(|(child, parent)| *child != id && *parent != id);
        Some(())
    }

    fn destroy(&mut self, id: FilesetId) {
        self.server.destroy(id).unwrap();
        self.filesets.remove(&id);
        self.snapshots.retain(|_, (of, _)| *of != id);
        self.promoted.retain(|(child, parent)| *child != id && *parent != id);
    }

    fn promote(&mut self, id: FilesetId, new: FilesetId) -> Option<()> {
        let tree = self.filesets.get_mut(&id).filter(|tree| tree.has_dir)?;
        self.server.promote(id, self.server.files(id).at("dir"), new).unwrap();
        let moved = tree.files.extract_if(.., |path, _| path.starts_with("/dir/"));
        let files = moved.map(|(path, file)| (path["/dir".len()..].into(), file)).collect();
        tree.has_dir = false;
        self.filesets.insert(new, Tree { has_dir: false, files });
        self.promoted.push((new, id));
        Some(())
    }

    /// Only where the result is again a tree that this model can hold.
    fn demote(&mut self, (child, parent): (FilesetId, FilesetId)) -> Option<()> {
        let is_flat = [child, parent].iter().all(|id| !self.filesets[id].has_dir);
        (is_flat && self.snapshots_of(child).is_empty()).then_some(())?;
        self.server.demote(child, parent, self.server.files(parent).root(), &name("dir")).unwrap();
        let moved = self.filesets[&child].files.clone().into_iter();
        let tree = self.filesets.get_mut(&parent)?;
        tree.files.extend(moved.map(|(path, file)| (format!("/dir{path}"), file)));
        tree.has_dir = true;
        self.destroy(child);
        Some(())
    }

    fn kill(&mut self) {
        for (id, tree) in &self.filesets {
            let files = self.server.files(*id);
            tree.files.keys().for_each(|path| assert!(files.commit(files.at(path)).is_ok()));
        }
        self.server.kill();
    }

    pub(crate) fn compare(&self) {
        let snapshots = self.snapshots.iter().map(|(id, (_, tree))| (id, tree));
        let all = BTreeMap::from_iter(self.filesets.iter().chain(snapshots));
        assert_eq!(self.server.ids(), Vec::from_iter(all.keys().map(|id| **id)));
        all.into_iter().for_each(|(id, tree)| tree.compare(&self.server.files(*id)));
    }

    /// Leaves one fileset, without snapshots or files.
    pub(crate) fn clear(&mut self) {
        let kept = *self.filesets.keys().next_back().unwrap();
        self.snapshots().into_iter().for_each(|id| self.server.destroy_snapshot(id).unwrap());
        self.filesets
            .keys()
            .filter(|id| **id != kept)
            .for_each(|id| self.server.destroy(*id).unwrap());
        let (tree, files) = (&self.filesets[&kept], self.server.files(kept));
        tree.compare(&files);
        tree.files.keys().for_each(|path| files.unlink(path));
    }
}

impl Tree {
    fn compare(&self, real: &Files) {
        let mut picture = real.picture();
        assert_eq!(picture.remove("/dir").is_some(), self.has_dir);
        picture.remove("");
        assert_eq!(Vec::from_iter(picture.keys()), Vec::from_iter(self.files.keys()));
        for ((path, seen), file) in picture.into_iter().zip(self.files.values()) {
            assert_eq!(seen.data, blake3::hash(&file.data), "{path}");
            assert_eq!(seen.xattrs, Vec::from_iter(file.xattr.map(|it| (b"k".into(), vec![it]))));
        }
    }

    fn make_dir_for(&mut self, real: &Files, path: &str) {
        if path.starts_with("/dir/") && !std::mem::replace(&mut self.has_dir, true) {
            real.mkdir("dir");
        }
    }

    fn apply(&mut self, real: &Files, path: &str, op: &FileOp) -> Option<()> {
        self.make_dir_for(real, path);
        if !self.files.contains_key(path) {
            real.make(path, FILE).unwrap();
        }
        let (object, file) = (real.at(path), self.files.entry(path.into()).or_default());
        match *op {
            FileOp::Write(at, length, seed) => {
                let stability = if seed % 4 == 0 { Stability::File } else { Stability::Unstable };
                real.write(object, at as u64, &bytes(seed, length), stability).unwrap();
                file.write(at, &bytes(seed, length));
            }
            FileOp::Resize(size) => {
                real.resize(object, size as u64).unwrap();
                file.data.truncate(size);
                file.write(size, &[]);
            }
            FileOp::Punch(at, length) => {
                real.deallocate(object, at as u64, length as u64).unwrap();
                let end = file.data.len().min(at + length);
                file.data.get_mut(at..end)?.fill(0);
            }
            FileOp::Allocate(at, length) => {
                real.allocate(object, at as u64, length as u64).unwrap();
                file.write(at + length, &[]);
            }
            FileOp::Clone(source, from, to) => {
                self.share(real, (source, from * 4096), (path, to * 4096))?
            }
            FileOp::Xattr(value) => {
                let had = std::mem::replace(&mut file.xattr, value).is_some();
                match value {
                    Some(it) => {
                        assert!(real.set_xattr(object, b"k", &[it], XattrMode::Either).is_ok())
                    }
                    None => assert_eq!(real.remove_xattr(object, b"k").is_ok(), had),
                }
            }
            FileOp::RenameTo(target) => {
                self.make_dir_for(real, target);
                real.mv(path, target).unwrap();
                let file = self.files.remove(path)?;
                self.files.insert(target.into(), file);
            }
            FileOp::Remove => {
                real.unlink(path);
                self.files.remove(path);
            }
        }
        Some(())
    }

    fn share(
        &mut self,
        real: &Files,
        (source, from): (&str, usize),
        (target, to): (&str, usize),
    ) -> Option<()> {
        let data = self.files.get(source)?.data.get(from..).filter(|it| !it.is_empty())?.to_vec();
        let [source_offset, target_offset, length] = [from, to, data.len()].map(|it| it as u64);
        let range = CopyRange {
            source: real.at(source),
            source_offset,
            target: real.at(target),
            target_offset,
            length,
        };
        let overlaps = source == target && from.abs_diff(to) < data.len();
        assert_eq!(real.clone_range(range).is_err(), overlaps);
        (!overlaps).then(|| self.files.get_mut(target).unwrap().write(to, &data))
    }
}

impl File {
    fn write(&mut self, at: usize, data: &[u8]) {
        self.data.extend_from_slice(&vec![0; (at + data.len()).saturating_sub(self.data.len())]);
        self.data[at..][..data.len()].copy_from_slice(data);
    }
}
