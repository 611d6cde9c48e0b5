//! Random operations, on any [`Store`] and on a simple model of one, which must agree.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use fileset::{
    AttrChanges, Attrs, Body, Cookie, Entry, Error, Kind, Name, NewObject, ObjectRef, Result,
    Stability, Store,
};
use proptest::prelude::*;
use proptest::sample::Index;

/// Each [`Index`] picks one of the objects that have ever existed, or one of the directories.
#[derive(Clone, Debug)]
pub(crate) enum Op {
    Create(Place, Body),
    Link(Index, Place),
    Remove(Place),
    Rename(Place, Place),
    Write(Index, usize, Vec<u8>),
    Resize(Index, usize),
    Deallocate(Index, usize, usize),
    Chmod(Index, u32),
}

type Place = (Index, Name);

pub(crate) fn op() -> impl Strategy<Value = Op> {
    let place = || (any::<Index>(), (b'a'..b'd').prop_map(|byte| Name::new([byte]).unwrap()));
    let body = prop_oneof![
        3 => Just(Body::File { size_bytes: 0, verifier: None }),
        3 => Just(Body::Directory),
        1 => Just(Body::Symlink(b"../target".into())),
    ];
    let (any, offset) = (any::<Index>, || 0..10_000_usize);
    let data = prop::collection::vec(1..=255_u8, 1..20);
    prop_oneof![
        6 => (place(), body).prop_map(|(place, body)| Op::Create(place, body)),
        2 => (any(), place()).prop_map(|(object, place)| Op::Link(object, place)),
        3 => place().prop_map(Op::Remove),
        5 => (place(), place()).prop_map(|(from, to)| Op::Rename(from, to)),
        3 => (any(), offset(), data).prop_map(|(file, at, data)| Op::Write(file, at, data)),
        1 => (any(), offset()).prop_map(|(file, size)| Op::Resize(file, size)),
        1 => (any(), offset(), 1..5000_usize).prop_map(|(f, at, n)| Op::Deallocate(f, at, n)),
        1 => (any(), 0..0o100_u32).prop_map(|(object, mode)| Op::Chmod(object, 0o700 | mode)),
    ]
}

struct Object {
    reference: ObjectRef,
    kind: Kind,
    mode: u32,
    data: Vec<u8>,
}

/// Objects are known by their position. The root is first.
pub(crate) struct Model {
    objects: Vec<Object>,
    entries: BTreeMap<(usize, Name), usize>,
    owner: (u32, u32),
}

impl Model {
    /// The store must be empty.
    pub(crate) fn new(store: &dyn Store) -> Self {
        let root = store.attrs(store.root()).unwrap();
        let (objects, owner) = (vec![Object::new(&root, root.mode)], (root.uid, root.gid));
        Self { objects, entries: BTreeMap::new(), owner }
    }

    pub(crate) fn apply(&mut self, store: &dyn Store, op: &Op) {
        match op {
            Op::Create(place, body) => self.create(store, self.place(place), body),
            Op::Link(object, place) => self.link(store, self.pick(object), self.place(place)),
            Op::Remove(place) => self.remove(store, self.place(place)),
            Op::Rename(from, to) => self.rename(store, self.place(from), self.place(to)),
            Op::Write(file, at, bytes) => self.edit(
                store,
                file,
                |file| store.write(file, *at as u64, bytes, Stability::Unstable).map(drop),
                |data| {
                    data.resize(data.len().max(at + bytes.len()), 0);
                    data[*at..][..bytes.len()].copy_from_slice(bytes);
                },
            ),
            Op::Resize(file, size) => {
                let changes = AttrChanges { size_bytes: Some(*size as u64), ..Default::default() };
                self.edit(store, file, |f| store.set_attrs(f, &changes), |d| d.resize(*size, 0));
            }
            Op::Deallocate(file, at, length) => self.edit(
                store,
                file,
                |file| store.deallocate(file, *at as u64, *length as u64),
                |data| data.iter_mut().skip(*at).take(*length).for_each(|byte| *byte = 0),
            ),
            Op::Chmod(object, mode) => self.chmod(store, self.pick(object), *mode),
        }
    }

    /// Compares every object that has ever existed, reached by its reference alone.
    pub(crate) fn check(&self, store: &dyn Store) {
        for (position, object) in self.objects.iter().enumerate().rev() {
            let attrs = store.attrs(object.reference);
            if !self.is_alive(position) {
                assert_eq!(attrs, Err(Error::Stale));
                continue;
            }
            let attrs = attrs.unwrap();
            assert_eq!((attrs.object, attrs.kind), (object.reference, object.kind));
            match object.kind {
                Kind::Directory => self.check_dir(store, position),
                Kind::Symlink => assert_eq!(store.read_link(attrs.object).unwrap(), b"../target"),
                _ => assert_eq!(store.read(attrs.object, 0, 1 << 20).unwrap().data, object.data),
            }
            assert!(object.kind == Kind::Symlink || attrs.mode == object.mode);
            assert!(
                self.is_dir(position) || attrs.links as usize == self.parents(position).count()
            );
        }
    }

    fn check_dir(&self, store: &dyn Store, dir: usize) {
        let entries = self.entries.iter().filter(|((parent, _), _)| *parent == dir);
        let mut expected = Vec::from_iter(entries.map(|((_, n), &at)| (n.clone(), self.at(at))));
        expected.sort_by_key(|(name, _)| name.cookie());
        let mut listed = Vec::new();
        let mut visit = |entry: Entry| {
            listed.push((entry.name, entry.attrs.unwrap().object));
            ControlFlow::Continue(())
        };
        assert!(store.list(self.at(dir), Cookie::START, false, &mut visit).unwrap().is_continue());
        assert_eq!(listed, expected);
        assert_eq!(store.parent(self.at(dir)), Ok(self.parents(dir).next().map(|at| self.at(at))));
    }

    fn create(&mut self, store: &dyn Store, place: (usize, Name), body: &Body) {
        let ((uid, gid), body) = (self.owner, body.clone());
        let new = NewObject::new(body, 0o777, (uid, gid));
        let faults = [self.stale(place.0), self.taken(&place)];
        if let Some(created) = agree(store.create(self.at(place.0), &place.1, &new), &faults) {
            assert!(created.dir.after > created.dir.before);
            assert!(self.objects.iter().all(|old| old.reference != created.attrs.object));
            self.entries.insert(place, self.objects.len());
            self.objects.push(Object::new(&created.attrs, new.mode));
        }
    }

    fn link(&mut self, store: &dyn Store, object: usize, place: (usize, Name)) {
        let is_dir = self.is_dir(object).then_some(Error::IsDirectory);
        let faults = [self.stale(object), self.stale(place.0), is_dir, self.taken(&place)];
        if let Some(span) = agree(store.link(self.at(object), self.at(place.0), &place.1), &faults)
        {
            assert!(span.after > span.before);
            self.entries.insert(place, object);
        }
    }

    fn remove(&mut self, store: &dyn Store, place: (usize, Name)) {
        let victim = self.entries.get(&place);
        let fault = victim.map_or(Some(Error::NotFound), |&victim| self.occupied(victim));
        let faults = [self.stale(place.0), fault];
        if let Some(span) = agree(store.remove(self.at(place.0), &place.1), &faults) {
            assert!(span.after > span.before);
            self.entries.remove(&place);
        }
    }

    fn rename(&mut self, store: &dyn Store, from: (usize, Name), to: (usize, Name)) {
        let (object, victim) = (self.entries.get(&from).copied(), self.entries.get(&to).copied());
        let mut faults = vec![self.stale(from.0), self.stale(to.0)];
        match object {
            None => faults.push(Some(Error::NotFound)),
            Some(_) if object == victim => {}
            Some(object) => {
                faults.push(self.is_within(to.0, object).then_some(Error::Invalid));
                faults.extend(victim.into_iter().flat_map(|victim| self.clash(object, victim)));
            }
        }
        let result = store.rename((self.at(from.0), &from.1), (self.at(to.0), &to.1));
        if let (Some(spans), Some(moved)) = (agree(result, &faults), object) {
            let changed = [spans.0, spans.1].map(|span| span.after > span.before);
            assert_eq!(changed, [object != victim; 2]);
            if object != victim {
                self.entries.remove(&from);
                self.entries.insert(to, moved);
            }
        }
    }

    fn edit(
        &mut self,
        store: &dyn Store,
        file: &Index,
        real: impl FnOnce(ObjectRef) -> Result<()>,
        modelled: impl FnOnce(&mut Vec<u8>),
    ) {
        let file = self.pick(file);
        let wrong_kind = match self.objects[file].kind {
            Kind::File => None,
            Kind::Directory => Some(Error::IsDirectory),
            _ => Some(Error::Invalid),
        };
        let before = store.attrs(self.at(file));
        if agree(real(self.at(file)), &[self.stale(file).or(wrong_kind)]).is_some() {
            assert!(store.attrs(self.at(file)).unwrap().change > before.unwrap().change);
            modelled(&mut self.objects[file].data);
        }
    }

    fn chmod(&mut self, store: &dyn Store, object: usize, mode: u32) {
        let changes = AttrChanges { mode: Some(mode), ..Default::default() };
        if agree(store.set_attrs(self.at(object), &changes), &[self.stale(object)]).is_some() {
            self.objects[object].mode = mode;
        }
    }

    fn pick(&self, index: &Index) -> usize {
        index.index(self.objects.len())
    }

    fn place(&self, (index, name): &Place) -> (usize, Name) {
        let dirs = Vec::from_iter((0..self.objects.len()).filter(|&at| self.is_dir(at)));
        (*index.get(&dirs), name.clone())
    }

    fn at(&self, object: usize) -> ObjectRef {
        self.objects[object].reference
    }

    fn parents(&self, object: usize) -> impl Iterator<Item = usize> {
        self.entries.iter().filter(move |(_, at)| **at == object).map(|((parent, _), _)| *parent)
    }

    fn is_dir(&self, object: usize) -> bool {
        self.objects[object].kind == Kind::Directory
    }

    fn is_alive(&self, object: usize) -> bool {
        object == 0 || self.parents(object).next().is_some()
    }

    fn is_within(&self, dir: usize, ancestor: usize) -> bool {
        dir == ancestor || self.parents(dir).any(|parent| self.is_within(parent, ancestor))
    }

    fn stale(&self, object: usize) -> Option<Error> {
        (!self.is_alive(object)).then_some(Error::Stale)
    }

    fn taken(&self, place: &(usize, Name)) -> Option<Error> {
        self.entries.contains_key(place).then_some(Error::Exists)
    }

    fn occupied(&self, dir: usize) -> Option<Error> {
        self.entries.keys().any(|(parent, _)| *parent == dir).then_some(Error::NotEmpty)
    }

    fn clash(&self, object: usize, victim: usize) -> [Option<Error>; 2] {
        let kinds = match (self.is_dir(object), self.is_dir(victim)) {
            (true, false) => Some(Error::NotDirectory),
            (false, true) => Some(Error::IsDirectory),
            _ => None,
        };
        [kinds, self.occupied(victim)]
    }
}

impl Object {
    fn new(attrs: &Attrs, mode: u32) -> Self {
        Self { reference: attrs.object, kind: attrs.kind, mode, data: Vec::new() }
    }
}

/// A call must succeed if it has no fault, and may report any that it has.
#[track_caller]
fn agree<T>(result: Result<T>, faults: &[Option<Error>]) -> Option<T> {
    match &result {
        Ok(_) => assert!(faults.iter().all(Option::is_none), "succeeded despite {faults:?}"),
        Err(error) => assert!(faults.contains(&Some(error.clone())), "{error:?} for {faults:?}"),
    }
    result.ok()
}
