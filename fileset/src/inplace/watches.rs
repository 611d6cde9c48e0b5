//! Generations for file systems whose own inode numbers and handles do not identify a file.
//!
//! An inotify watch keeps its inode in the kernel's memory, so the inode keeps its number, and the
//! watch ends when the file is deleted or its file system is unmounted. Asked to watch an inode
//! again, the kernel returns the same watch descriptor, and for any other inode it returns a new
//! one. So the watch descriptor identifies the file for as long as this process keeps the watch.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use hashlink::LruCache;
use parking_lot::Mutex;
use rustix::fs::Statx;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::{Errno, Result};

use crate::ObjectGeneration;
use crate::name::hash64;

/// The kernel's smallest default for `fs.inotify.max_user_watches`.
const DEFAULT_USER_WATCHES_MAX: usize = 8192;

/// Made on first use, and shared by all stores.
static WATCHES: Mutex<Option<&'static Watches>> = Mutex::new(None);

struct Watches {
    inotify: OwnedFd,
    /// Makes the generations of this process differ from those of any other.
    nonce: u64,
    /// The watch descriptors, with the least recently used first.
    live: Mutex<LruCache<i32, ()>>,
    live_max: usize,
}

pub(super) fn generation(fd: BorrowedFd<'_>, stat: &Statx) -> Result<ObjectGeneration> {
    let watches = Watches::shared()?;
    let (seconds, number) = match watches.watch(fd) {
        Ok(watch) => (u64::MAX, watch as u64),
        // Only what this process may read can be watched. The handle lasts until the next change.
        Err(Errno::ACCESS) => (stat.stx_ctime.tv_sec as u64, stat.stx_ctime.tv_nsec.into()),
        Err(errno) => return Err(errno),
    };
    let words = [watches.nonce, seconds, number].map(u64::to_be_bytes);
    Ok(ObjectGeneration(hash64(words.as_flattened())))
}

/// Stops counting the watches that the kernel has ended.
pub(super) fn forget_ended() {
    let Some(watches) = *WATCHES.lock() else { return };
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(&watches.inotify, &mut buffer);
    while let Ok(event) = events.next() {
        if event.events().contains(ReadFlags::IGNORED) {
            watches.live.lock().remove(&event.wd());
        }
    }
}

impl Watches {
    fn shared() -> Result<&'static Self> {
        let mut shared = WATCHES.lock();
        match *shared {
            Some(watches) => Ok(watches),
            None => Ok(*shared.insert(Box::leak(Box::new(Self::new()?)))),
        }
    }

    fn new() -> Result<Self> {
        let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_watches");
        let limit = limit.ok().and_then(|text| text.trim().parse().ok());
        Ok(Self {
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?,
            nonce: getrandom::u64().map_err(|_| Errno::AGAIN)?,
            live: Mutex::new(LruCache::new_unbounded()),
            // The user's other programs need some too.
            live_max: limit.unwrap_or(DEFAULT_USER_WATCHES_MAX) / 4 * 3,
        })
    }

    fn watch(&self, fd: BorrowedFd<'_>) -> Result<i32> {
        let path = format!("/proc/self/fd/{}", fd.as_raw_fd());
        let watch = loop {
            match inotify::add_watch(&self.inotify, &path, WatchFlags::DELETE_SELF) {
                Err(Errno::NOSPC) if self.end_oldest() => {}
                Err(Errno::NOSPC) => return Err(Errno::NOMEM),
                result => break result?,
            }
        };
        let mut live = self.live.lock();
        live.insert(watch, ());
        let is_over = live.len() > self.live_max;
        drop(live);
        if is_over {
            self.end_oldest();
        }
        Ok(watch)
    }

    /// Makes that file's handle stale. Returns false if there is no watch.
    fn end_oldest(&self) -> bool {
        let oldest = self.live.lock().remove_lru();
        // This fails only if the kernel has ended the watch already.
        oldest.map(|(watch, ())| inotify::remove_watch(&self.inotify, watch)).is_some()
    }
}
