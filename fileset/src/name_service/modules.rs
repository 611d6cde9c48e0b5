//! Calls one NSS module, through the interface that glibc's `<nss.h>` declares. Only a module's own
//! status tells "no such entry" from "no answer".

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_void};
use std::mem::{MaybeUninit, transmute};
use std::ptr::NonNull;

use crate::acl::Party;

/// Of `enum nss_status`.
const TRY_AGAIN: c_int = -2;
const NOT_FOUND: c_int = 0;
const SUCCESS: c_int = 1;
/// The room that an entry's strings are offered, until they fit.
const BUFFER_BYTES: [usize; 3] = [4 << 10, 256 << 10, 16 << 20];
const FIRST_GROUPS: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Key<'a> {
    Id(u32),
    Name(&'a CStr),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Found,
    NotFound,
    Failed,
}

#[repr(C)]
union Entry {
    user: libc::passwd,
    group: libc::group,
}

type Find<K> = unsafe extern "C" fn(K, *mut Entry, *mut c_char, usize, *mut c_int) -> c_int;
type AddGroups = unsafe extern "C" fn(
    *const c_char,
    libc::gid_t,
    *mut c_long,
    *mut c_long,
    *mut *mut libc::gid_t,
    c_long,
    *mut c_int,
) -> c_int;

/// `None` if the module is not installed, or lacks the function.
pub(super) fn find(module: &str, party: Party, key: Key) -> Option<Status> {
    let name = match (party, key) {
        (Party::User, Key::Id(_)) => "getpwuid_r",
        (Party::User, Key::Name(_)) => "getpwnam_r",
        (Party::Group, Key::Id(_)) => "getgrgid_r",
        (Party::Group, Key::Name(_)) => "getgrnam_r",
    };
    let function = function(module, name)?;
    for length in BUFFER_BYTES {
        let (mut entry, mut strings) = (MaybeUninit::<Entry>::zeroed(), vec![0; length]);
        let (entry, strings, errno) = (entry.as_mut_ptr(), strings.as_mut_ptr(), cleared_errno());
        // SAFETY: the function has the type that goes with its name. The entry has room for either
        // kind, `strings` has `length` bytes, and both outlive the call. `errno` is this thread's.
        let outcome = unsafe {
            let status = match key {
                Key::Id(id) => {
                    let find = transmute::<NonNull<c_void>, Find<u32>>(function);
                    find(id, entry, strings, length, errno)
                }
                Key::Name(name) => {
                    let find = transmute::<NonNull<c_void>, Find<*const c_char>>(function);
                    find(name.as_ptr(), entry, strings, length, errno)
                }
            };
            (status, *errno)
        };
        if outcome != (TRY_AGAIN, libc::ERANGE) {
            return Some(status_of(outcome));
        }
    }
    Some(Status::Failed)
}

/// Adds the groups that the module has for the user. `None` as for [`find`].
pub(super) fn add_groups(
    module: &str,
    user: &CStr,
    primary: u32,
    groups: &mut Vec<u32>,
) -> Option<Status> {
    let function = function(module, "initgroups_dyn")?;
    let (mut count, mut room, no_limit): (c_long, c_long, c_long) = (1, FIRST_GROUPS as _, -1);
    // SAFETY: the function has the type that goes with its name. The list comes from the C
    // allocator, as it must since the module may grow it, and has `room` places. The module leaves
    // `count` of them filled. `errno` is this thread's.
    unsafe {
        let mut list = libc::calloc(FIRST_GROUPS, size_of::<libc::gid_t>()).cast::<libc::gid_t>();
        if list.is_null() {
            return Some(Status::Failed);
        }
        list.write(primary);
        let (add, errno) = (transmute::<NonNull<c_void>, AddGroups>(function), cleared_errno());
        let status = add(user.as_ptr(), primary, &mut count, &mut room, &mut list, no_limit, errno);
        let status = status_of((status, *errno));
        groups.extend_from_slice(std::slice::from_raw_parts(list, count as usize));
        libc::free(list.cast());
        Some(status)
    }
}

fn status_of((status, errno): (c_int, c_int)) -> Status {
    match (status, errno) {
        (SUCCESS, _) => Status::Found,
        // systemd's module calls itself unavailable, with ESRCH, if it has no groups for a user.
        (NOT_FOUND, _) | (_, libc::ESRCH) => Status::NotFound,
        _ => Status::Failed,
    }
}

/// Modules report through their argument or through `errno` itself, so glibc passes that.
fn cleared_errno() -> *mut c_int {
    nix::errno::Errno::clear();
    // SAFETY: the call has no preconditions.
    unsafe { libc::__errno_location() }
}

fn function(module: &str, name: &str) -> Option<NonNull<c_void>> {
    let library = CString::new(format!("libnss_{module}.so.2")).ok()?;
    let symbol = CString::new(format!("_nss_{module}_{name}")).ok()?;
    // SAFETY: both strings are terminated, and the library is one that glibc loads itself. It is
    // never unloaded. If it is missing, the null handle finds the modules that are part of glibc.
    NonNull::new(unsafe {
        libc::dlsym(libc::dlopen(library.as_ptr(), libc::RTLD_LAZY), symbol.as_ptr())
    })
}
