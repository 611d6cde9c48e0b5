//! Segments: the sparse files that hold a family's blocks.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashlink::LruCache;
use parking_lot::{Mutex, RwLock};
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::{Errno, pwritev, retry_on_intr};

use super::pool::{FamilyId, Pool, Pools};
use super::uncached::UncachedFile;
use super::{Health, OrFailed, create_dir, create_file, if_found, names_in, step, sync_dir};
use crate::managed::format::VERSION;
use crate::managed::format::blocks::{
    BLOCK_BYTES, Block, PoolIndex, Run, SEGMENT_BLOCKS, SegmentId,
};
use crate::{Error, Result};

const OPEN_MAX: usize = 16;
const UNSYNCED_MAX: usize = 48;

pub(crate) struct Segments {
    family: FamilyId,
    home: Arc<Pool>,
    pools: Arc<Pools>,
    /// The catalog's names of the other pools.
    pub pool_names: RwLock<Vec<String>>,
    health: Arc<Health>,
    open: Mutex<LruCache<SegmentId, Arc<Segment>>>,
    /// These stay open, so that the kernel keeps any write error for us.
    unsynced: Mutex<HashMap<SegmentId, Arc<Segment>>>,
    syncing: Mutex<()>,
}

struct Segment {
    file: File,
    path: PathBuf,
    is_name_synced: AtomicBool,
}

impl Segment {
    /// Whoever made the file may not have synced its name, or its directory's.
    fn sync(&self) -> Result<()> {
        self.file.sync_data().or_failed("sync", &self.path)?;
        if !self.is_name_synced.swap(true, Relaxed) {
            self.path.ancestors().skip(1).take(2).try_for_each(sync_dir)?;
        }
        Ok(())
    }
}

impl Segments {
    pub(crate) fn new(
        family: FamilyId,
        home: Arc<Pool>,
        pools: Arc<Pools>,
        health: Arc<Health>,
    ) -> Self {
        Self {
            family,
            home,
            pools,
            pool_names: RwLock::default(),
            health,
            open: Mutex::new(LruCache::new(OPEN_MAX)),
            unsynced: Mutex::default(),
            syncing: Mutex::default(),
        }
    }

    pub(crate) fn pool(&self, index: PoolIndex) -> Result<Arc<Pool>> {
        let Some(position) = usize::from(index.0).checked_sub(1) else {
            return Ok(self.home.clone());
        };
        let unknown = || Error::Io(format!("family {} has no pool {}", self.family, index.0));
        self.pools.get(self.pool_names.read().get(position).ok_or_else(unknown)?)
    }

    /// The family's pools that this server has.
    pub(crate) fn attached_pools(&self) -> Vec<(PoolIndex, Arc<Pool>)> {
        let indexes = (0..=self.pool_names.read().len() as u8).map(PoolIndex);
        indexes.filter_map(|index| Some((index, self.pool(index).ok()?))).collect()
    }

    pub(crate) fn path(&self, id: SegmentId) -> Result<PathBuf> {
        let dir = self.pool(id.pool())?.blocks_dir(self.family);
        Ok(dir.join(format!("{:010x}.v{VERSION}", id.0)))
    }

    pub(crate) fn list(&self) -> Result<Vec<SegmentId>> {
        let (mut ids, suffix) = (Vec::new(), format!(".v{VERSION}"));
        for (index, pool) in self.attached_pools() {
            let names = names_in(&pool.blocks_dir(self.family))?;
            let stems = names.iter().filter_map(|name| name.strip_suffix(&suffix));
            let found = stems.filter_map(|stem| u64::from_str_radix(stem, 16).ok()).map(SegmentId);
            ids.extend(found.filter(|id| id.0 >> 32 == u64::from(index.0)));
        }
        Ok(ids)
    }

    fn find(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        if let Some(segment) = self.open.lock().get(&id) {
            return Ok(Some(segment.clone()));
        }
        let path = self.path(id)?;
        let file = if_found(OpenOptions::new().read(true).write(true).open(&path));
        Ok(file.or_failed("open", &path)?.map(|file| self.keep_open(id, file, path)))
    }

    fn create(&self, id: SegmentId) -> Result<Arc<Segment>> {
        let path = self.path(id)?;
        path.parent().map_or(Ok(()), create_dir)?;
        Ok(self.keep_open(id, create_file(&path)?, path))
    }

    fn keep_open(&self, id: SegmentId, file: File, path: PathBuf) -> Arc<Segment> {
        let segment = Arc::new(Segment { file, path, is_name_synced: AtomicBool::new(false) });
        self.open.lock().insert(id, segment.clone());
        segment
    }

    pub(crate) fn read(&self, run: Run, buffer: &mut [u8]) -> Result<()> {
        let Some(segment) = self.find(run.segment())? else {
            return Err(Error::Io(format!("{} is missing", self.path(run.segment())?.display())));
        };
        segment.file.read_exact_at(buffer, run.offset_bytes()).or_failed("read", &segment.path)
    }

    pub(crate) fn write(&self, run: Run, data: &[u8]) -> Result<()> {
        self.write_with(run.segment(), |file| file.write_all_at(data, run.offset_bytes()))
    }

    /// Writes the parts one after the other, from the start of `first`.
    pub(crate) fn write_parts<'a>(
        &self,
        first: Run,
        parts: impl Iterator<Item = &'a [u8]>,
    ) -> Result<()> {
        let mut parts = Vec::from_iter(parts.filter(|part| !part.is_empty()).map(IoSlice::new));
        let (mut rest, mut offset) = (&mut parts[..], first.offset_bytes());
        self.write_with(first.segment(), move |file| {
            while !rest.is_empty() {
                let count = retry_on_intr(|| pwritev(file, rest, offset))?;
                if count == 0 {
                    return Err(io::ErrorKind::WriteZero.into());
                }
                IoSlice::advance_slices(&mut rest, count);
                offset += count as u64;
            }
            Ok(())
        })
    }

    fn write_with(&self, id: SegmentId, write: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        let segment = self.find(id)?.map_or_else(|| self.create(id), Ok)?;
        write(&segment.file).or_failed("write", &segment.path)?;
        self.unsynced.lock().entry(id).or_insert(segment);
        step("blocks written");
        Ok(())
    }

    pub(crate) fn holds_too_many_open(&self) -> bool {
        self.unsynced.lock().len() > UNSYNCED_MAX
    }

    /// Puts on disk every write that has returned.
    pub(crate) fn sync(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        self.health.check()?;
        let unsynced = std::mem::take(&mut *self.unsynced.lock());
        for segment in unsynced.values() {
            segment.sync().map_err(|error| self.health.fail(error))?;
            step("blocks synced");
        }
        Ok(())
    }

    /// Gives runs of one segment back to the pool, if its file system can take them.
    pub(crate) fn punch(&self, id: SegmentId, runs: &[Run]) -> Result<()> {
        let Some(segment) = self.find(id)? else { return Ok(()) };
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        for run in runs {
            match fallocate(&segment.file, flags, run.offset_bytes(), run.bytes()) {
                Err(Errno::OPNOTSUPP) => return Ok(()),
                other => other.or_failed("free part of", &segment.path)?,
            }
        }
        // This sync may be the one that is told of a failed write.
        let _syncing = self.syncing.lock();
        let synced = segment.file.sync_all().or_failed("sync", &segment.path);
        step("blocks freed");
        synced.map_err(|error| self.health.fail(error))
    }

    pub(crate) fn remove(&self, id: SegmentId) -> Result<()> {
        // A pool is detached only when it holds no segments.
        let Ok(path) = self.path(id) else { return Ok(()) };
        self.open.lock().remove(&id);
        self.unsynced.lock().remove(&id);
        let removed = if_found(std::fs::remove_file(&path)).or_failed("remove", &path)?;
        removed.and(path.parent()).map_or(Ok(()), |dir| self.health.sync_dir(dir))?;
        step("segment removed");
        Ok(())
    }

    /// The parts of the segment that take up room, and the blocks in the file system's own unit.
    pub(crate) fn occupied(&self, id: SegmentId) -> Result<(Vec<Run>, u64)> {
        let Some(segment) = self.find(id)? else { return Ok((Vec::new(), 1)) };
        let (mut runs, mut offset) = (Vec::new(), 0);
        loop {
            let start = match seek(&segment.file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => break,
                other => other.or_failed("search", &segment.path)?,
            };
            offset =
                seek(&segment.file, SeekFrom::Hole(start)).or_failed("search", &segment.path)?;
            let [first, end] = [start / BLOCK_BYTES, offset.div_ceil(BLOCK_BYTES)]
                .map(|block| block.min(SEGMENT_BLOCKS));
            runs.push(Run { start: id.addresses().start + first, blocks: end - first });
        }
        let unit_bytes = segment.file.metadata().or_failed("measure", &segment.path)?.blksize();
        Ok((runs, unit_bytes.div_ceil(BLOCK_BYTES).max(1)))
    }

    /// The addresses of those of the blocks that the disk does not hold as their checksums say.
    pub(crate) fn damaged_on_disk(&self, blocks: &[Block]) -> Vec<u64> {
        let stored = Vec::from_iter(blocks.iter().filter(|block| block.address().is_some()));
        let (mut rest, mut damaged) = (&stored[..], Vec::new());
        for run in Run::gather(stored.iter().filter_map(|block| block.address())) {
            let file = self.path(run.segment()).and_then(|path| UncachedFile::open(&path)).ok();
            let read =
                |run: Run| file.as_ref()?.read(run.offset_bytes(), run.bytes() as usize).ok();
            let (whole, own) = (read(run), rest.split_off(..run.blocks as usize));
            for (index, block) in own.into_iter().flatten().enumerate() {
                let start = run.start + index as u64;
                let is_sound = match &whole {
                    Some(data) => data
                        .chunks(BLOCK_BYTES as usize)
                        .nth(index)
                        .is_some_and(|it| block.matches(it)),
                    // One bad sector fails the read of all its neighbours.
                    None => read(Run { start, blocks: 1 }).is_some_and(|it| block.matches(&it)),
                };
                damaged.extend((!is_sound).then_some(start));
            }
        }
        damaged
    }
}
