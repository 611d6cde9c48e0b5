//! A client that makes random changes, among so few names that they often collide.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fileset::{
    AttrChanges, Body, CopyRange, Error, Kind, Name, ObjectRef, Result, Stability, XattrMode,
};

use crate::fixture::{FILE, Files, name, new_object, noise};

/// After so many changes, a client that scribbles in the background slows down.
const FAST_CHANGES: u64 = 1000;

pub(crate) struct Dice(u64);

pub(crate) struct Scribbler {
    files: Files,
    dice: Dice,
}

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(seed << 32)
    }

    pub(crate) fn below(&mut self, limit: u64) -> u64 {
        self.0 += 1;
        u64::from_be_bytes(noise(self.0, 8).try_into().unwrap()) % limit
    }
}

/// Runs `work` while two clients scribble.
pub(crate) fn meanwhile<T>(files: &Files, seed: u64, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        for client in 0..2 {
            let mut scribbler = Scribbler::new(files, seed * 2 + client + 1_000_000);
            scope.spawn(move || {
                for count in (0u64..).take_while(|_| !is_over.load(SeqCst)) {
                    scribbler.scribble(1);
                    // Without root, a deleted file costs a scan of the tree. A tree that grew at full
                    // speed would make the work slower and slower, and so grow for good.
                    std::thread::sleep(Duration::from_micros(
                        count.saturating_sub(FAST_CHANGES) * 10,
                    ));
                }
            });
        }
        let _stop = Stop(is_over);
        work()
    })
}

impl Scribbler {
    pub(crate) fn new(files: &Files, seed: u64) -> Self {
        Self { files: files.clone(), dice: Dice::new(seed) }
    }

    /// Many of the changes are refused, as a name is taken or is of the wrong kind.
    pub(crate) fn scribble(&mut self, count: usize) {
        for _ in 0..count {
            if let Err(Error::Io(message)) = self.change() {
                panic!("{message}");
            }
        }
    }

    fn place(&mut self) -> (ObjectRef, Name) {
        let mut dir = self.files.root();
        loop {
            let name = name(&format!("n{}", self.dice.below(5)));
            match self.files.lookup(dir, &name) {
                Ok(it) if it.kind == Kind::Directory && self.dice.below(4) > 0 => dir = it.object,
                _ => return (dir, name),
            }
        }
    }

    fn object(&mut self) -> Result<ObjectRef> {
        let (dir, name) = self.place();
        Ok(self.files.lookup(dir, &name)?.object)
    }

    fn length(&mut self) -> u64 {
        let limit = [50, 5000, 5000, 70_000, 70_000, 1_500_000][self.dice.below(6) as usize];
        self.dice.below(limit) + 1
    }

    fn change(&mut self) -> Result<()> {
        let (files, (dir, name)) = (self.files.clone(), self.place());
        match self.dice.below(20) {
            0..3 => files.create(dir, &name, &new_object(Body::Directory)).map(drop),
            3..7 => self.write(files.create(dir, &name, &new_object(FILE))?.attrs.object),
            7 => {
                let bodies =
                    [Body::Fifo, Body::Symlink(vec![b'x'; self.dice.below(200) as usize + 1])];
                files
                    .create(dir, &name, &new_object(bodies[self.dice.below(2) as usize].clone()))
                    .map(drop)
            }
            8 => files.link(self.object()?, dir, &name).map(drop),
            9..12 => files.remove(dir, &name).map(drop),
            12..15 => {
                let to = self.place();
                files.rename((dir, &name), (to.0, &to.1)).map(drop)
            }
            _ => self.alter(files.lookup(dir, &name)?.object),
        }
    }

    fn write(&mut self, file: ObjectRef) -> Result<()> {
        let (offset, length) = (self.length() * self.dice.below(2), self.length().min(200_000));
        let data = match self.dice.below(8) {
            0 => vec![0; length as usize],
            _ => noise(self.dice.below(4), length as usize),
        };
        self.files.write(file, offset, &data, Stability::Unstable).map(drop)
    }

    fn alter(&mut self, object: ObjectRef) -> Result<()> {
        let (files, key) = (self.files.clone(), [b'a' + self.dice.below(2) as u8]);
        let set = |changes| files.set_attrs(object, &changes);
        match self.dice.below(9) {
            0 => set(AttrChanges { size_bytes: Some(self.length()), ..Default::default() }),
            1 => set(AttrChanges {
                mode: Some(0o700 | self.dice.below(64) as u32),
                ..Default::default()
            }),
            2 => files.deallocate(object, self.length(), self.length()),
            3 => files
                .set_xattr(object, &key, &noise(self.length(), 30), XattrMode::Either)
                .map(drop),
            4 => files.remove_xattr(object, &key).map(drop),
            5 => {
                let (source, target_offset) = (self.object()?, self.length());
                let length = files.attrs(source)?.size_bytes.max(1);
                let range =
                    CopyRange { source, source_offset: 0, target: object, target_offset, length };
                files.copy(range).map(drop)
            }
            _ => self.write(object),
        }
    }
}
