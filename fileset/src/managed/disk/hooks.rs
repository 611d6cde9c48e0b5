//! Passes a connection's reads, writes and syncs through [`PageSums`].
//!
//! SQLite calls an open file through a table of functions (<https://sqlite.org/c3ref/io_methods.html>).
//! Each hooked file gets a copy of its table, in which five functions wrap the original ones.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::slice;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods};

use super::damage::is_damage;
use super::page_sums::{PAGE_BYTES, PageSums};
use crate::{Error, Result};

/// What a connection does with a page that does not match its checksum, besides noting it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDamage {
    Fail,
    /// For `check`, which can then name the files that are affected.
    GoOn,
}

type Read<'a> = &'a dyn Fn(&mut [u8], u64) -> c_int;

#[repr(C)]
struct Hooks {
    /// It comes first, so that the file's pointer to it is also a pointer to the whole.
    methods: sqlite3_io_methods,
    original: &'static sqlite3_io_methods,
    sums: Arc<PageSums>,
    is_log: bool,
    on_damage: OnDamage,
}

/// The connection must have read something, so that its write-ahead log is open.
pub(super) fn install(
    connection: &Connection,
    sums: &Arc<PageSums>,
    on_damage: OnDamage,
) -> Result<()> {
    for opcode in [ffi::SQLITE_FCNTL_FILE_POINTER, ffi::SQLITE_FCNTL_JOURNAL_POINTER] {
        let mut file: *mut sqlite3_file = null_mut();
        // SAFETY: Both opcodes store a pointer to a file of the connection, which nothing else uses
        // meanwhile. The tables of SQLite's own files are constants. `close` frees the hooks.
        unsafe {
            control(connection, opcode, (&raw mut file).cast());
            let Some(original) = file.as_ref().and_then(|file| file.pMethods.as_ref()) else {
                return Err(Error::Io("the database has no write-ahead log".into()));
            };
            let methods = sqlite3_io_methods {
                xRead: Some(read),
                xWrite: Some(write),
                xTruncate: Some(truncate),
                xSync: Some(sync),
                xClose: Some(close),
                ..*original
            };
            let (sums, is_log) = (sums.clone(), opcode == ffi::SQLITE_FCNTL_JOURNAL_POINTER);
            let hooks = Box::new(Hooks { methods, original, sums, is_log, on_damage });
            (*file).pMethods = Box::into_raw(hooks).cast();
        }
    }
    Ok(())
}

/// Has the write-ahead log emptied and not removed, so that the next opening needs no new inode.
pub(super) fn keep_log_file(connection: &Connection) {
    let mut is_kept: c_int = 1;
    // SAFETY: This opcode takes a pointer to an integer.
    unsafe { control(connection, ffi::SQLITE_FCNTL_PERSIST_WAL, (&raw mut is_kept).cast()) }
}

/// # Safety
/// `argument` must be what the opcode expects.
unsafe fn control(connection: &Connection, opcode: c_int, argument: *mut c_void) {
    // SAFETY: The handle is open, and the caller vouches for the argument.
    unsafe { ffi::sqlite3_file_control(connection.handle(), c"main".as_ptr(), opcode, argument) };
}

impl Hooks {
    /// # Safety
    /// The file must have been hooked, and must stay open while the result is used.
    unsafe fn of<'a>(file: *mut sqlite3_file) -> &'a Self {
        // SAFETY: `install` has made the file point at its hooks.
        unsafe { &*(*file).pMethods.cast() }
    }

    fn code_for_reading(&self, verified: Result<()>) -> c_int {
        let Err(error) = verified else { return ffi::SQLITE_OK };
        self.sums.damage.note(&error);
        match self.on_damage {
            _ if !is_damage(&error) => ffi::SQLITE_IOERR_READ,
            OnDamage::Fail => ffi::SQLITE_IOERR_DATA,
            OnDamage::GoOn => ffi::SQLITE_OK,
        }
    }

    /// `read` is the original function. It fills what lies beyond the file's end with zeros.
    fn read_page(&self, page: &mut [u8], offset: u64, read: Read) -> c_int {
        match read(page, offset) {
            ffi::SQLITE_OK if self.is_log => {
                self.code_for_reading(self.sums.verify_logged(offset, page))
            }
            ffi::SQLITE_OK | ffi::SQLITE_IOERR_SHORT_READ if !self.is_log => {
                self.code_for_reading(self.sums.verify(offset / PAGE_BYTES as u64, page))
            }
            failure => failure,
        }
    }

    fn read(&self, buffer: &mut [u8], offset: u64, read: Read) -> c_int {
        let skip = offset as usize % PAGE_BYTES;
        if self.is_log || skip == 0 && buffer.len() == PAGE_BYTES {
            return self.read_page(buffer, offset, read);
        }
        // SQLite reads the end of a long value without the rest of its page.
        let mut pages = vec![0; (skip + buffer.len()).next_multiple_of(PAGE_BYTES)];
        let offsets = (offset - skip as u64..).step_by(PAGE_BYTES);
        for (page, offset) in pages.chunks_mut(PAGE_BYTES).zip(offsets) {
            match self.read_page(page, offset, read) {
                ffi::SQLITE_OK => {}
                failure => return failure,
            }
        }
        buffer.copy_from_slice(&pages[skip..][..buffer.len()]);
        ffi::SQLITE_OK
    }
}

fn code_for_writing(written: Result<()>) -> c_int {
    match written {
        Ok(()) => ffi::SQLITE_OK,
        Err(Error::NoSpace) => ffi::SQLITE_FULL,
        Err(_) => ffi::SQLITE_IOERR_WRITE,
    }
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    buffer: *mut c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: SQLite passes a hooked file, and room for `length` bytes, which are initialised here.
    unsafe {
        let hooks = Hooks::of(file);
        buffer.cast::<u8>().write_bytes(0, length as usize);
        let buffer = slice::from_raw_parts_mut(buffer.cast(), length as usize);
        hooks.read(buffer, offset as u64, &|part, at| {
            let (start, length) = (part.as_mut_ptr().cast(), part.len() as c_int);
            hooks.original.xRead.map_or(ffi::SQLITE_MISUSE, |it| it(file, start, length, at as i64))
        })
    }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    buffer: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: SQLite passes a hooked file and `length` bytes.
    let (hooks, bytes, code) = unsafe {
        let hooks = Hooks::of(file);
        let code = hooks.original.xWrite.map(|it| it(file, buffer, length, offset));
        (hooks, slice::from_raw_parts(buffer.cast(), length as usize), code)
    };
    match code.unwrap_or(ffi::SQLITE_MISUSE) {
        ffi::SQLITE_OK if hooks.is_log => {
            hooks.sums.record_logged(offset as u64, bytes);
            ffi::SQLITE_OK
        }
        // Only whole pages are copied from the write-ahead log.
        ffi::SQLITE_OK => {
            code_for_writing(hooks.sums.record(offset as u64 / PAGE_BYTES as u64, bytes))
        }
        failure => failure,
    }
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, length: i64) -> c_int {
    // SAFETY: SQLite passes a hooked file.
    let (hooks, code) = unsafe {
        let hooks = Hooks::of(file);
        (hooks, hooks.original.xTruncate.map_or(ffi::SQLITE_MISUSE, |it| it(file, length)))
    };
    if code != ffi::SQLITE_OK || hooks.is_log {
        return code;
    }
    code_for_writing(hooks.sums.truncate(length as u64 / PAGE_BYTES as u64))
}

/// SQLite ignores a failure of the checkpoints that it makes by itself. It would sync again later,
/// and then discard the only good copy of the pages, so no sync is tried after one has failed.
unsafe extern "C" fn sync(file: *mut sqlite3_file, flags: c_int) -> c_int {
    // SAFETY: SQLite passes a hooked file.
    let hooks = unsafe { Hooks::of(file) };
    let synced = hooks.sums.health.check().and_then(|()| {
        // SAFETY: The arguments are SQLite's own.
        match hooks.original.xSync.map(|it| unsafe { it(file, flags) }) {
            Some(ffi::SQLITE_OK) if hooks.is_log => Ok(()),
            Some(ffi::SQLITE_OK) => hooks.sums.sync(),
            _ => Err(Error::Io("cannot sync the database".into())),
        }
    });
    match synced.map_err(|error| hooks.sums.health.fail(error)) {
        Ok(()) => ffi::SQLITE_OK,
        Err(_) => ffi::SQLITE_IOERR_FSYNC,
    }
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: SQLite closes a file once, and calls nothing on it afterwards. `install` made the box.
    unsafe {
        let hooks = Box::from_raw((*file).pMethods.cast::<Hooks>().cast_mut());
        (*file).pMethods = hooks.original;
        hooks.original.xClose.map_or(ffi::SQLITE_MISUSE, |it| it(file))
    }
}
