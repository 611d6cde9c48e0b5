//! What this process may do about owners and modes.

use std::marker::PhantomData;
use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use parking_lot::{RwLock, RwLockReadGuard};
use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Uid};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

use super::sys;
use super::tree::Node;
use crate::{Error, Result};

pub(super) const SET_UID: u32 = 0o4000;
pub(super) const SET_GID: u32 = 0o2000;

/// Written while a file has a mode that is only on loan.
static LOANS: RwLock<()> = RwLock::new(());

pub(super) fn is_privileged() -> bool {
    static PRIVILEGED: LazyLock<bool> = LazyLock::new(|| {
        let needed = CapabilitySet::CHOWN
            | CapabilitySet::DAC_OVERRIDE
            | CapabilitySet::FOWNER
            | CapabilitySet::FSETID
            | CapabilitySet::SETGID
            | CapabilitySet::SETUID;
        capabilities(None).is_ok_and(|sets| sets.effective.contains(needed))
    });
    *PRIVILEGED
}

pub(super) fn own_uid() -> u32 {
    geteuid().as_raw()
}

pub(super) fn is_own_group(gid: u32) -> bool {
    getegid().as_raw() == gid || getgroups().unwrap_or_default().iter().any(|g| g.as_raw() == gid)
}

/// To the kernel, the highest id means "no change".
pub(super) fn check_id(id: u32) -> Result<()> {
    if id == u32::MAX { Err(Error::Invalid) } else { Ok(()) }
}

pub(super) fn chown(node: &Node, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
    let (uid, gid) = (uid.map(Uid::from_raw), gid.map(Gid::from_raw));
    let _true_modes = no_loans();
    Ok(fs::chownat(node, c"", uid, gid, AtFlags::EMPTY_PATH)?)
}

pub(super) fn chmod(node: &Node, mode: u32) -> Result<()> {
    let _true_modes = no_loans();
    Ok(fs::chmod(node.proc_path(), Mode::from_raw_mode(mode & 0o7777))?)
}

/// While this is held, every mode is the true one.
pub(super) fn no_loans() -> Option<RwLockReadGuard<'static, ()>> {
    (!is_privileged()).then(|| LOANS.read())
}

/// Opens a file even if it is ours and its mode forbids that: a client goes on using a file that
/// it has open, whatever the mode. The owner is lent the missing right for the moment of opening.
pub(super) fn open_despite_mode(file: &Node, access: OFlags) -> rustix::io::Result<OwnedFd> {
    match file.reopen(access) {
        Err(Errno::ACCESS) if file.attrs.uid == own_uid() => open_on_loan(file, access),
        other => other,
    }
}

fn open_on_loan(file: &Node, access: OFlags) -> rustix::io::Result<OwnedFd> {
    let _loan = LOANS.write();
    let stat = fs::fstat(file)?;
    if stat.st_mode & SET_GID != 0 && !is_own_group(stat.st_gid) {
        // The kernel would drop this bit, and not let it be put back.
        return Err(Errno::ACCESS);
    }
    let mode = Mode::from_raw_mode(stat.st_mode);
    let right = match access {
        OFlags::RDONLY => Mode::RUSR,
        OFlags::WRONLY => Mode::WUSR,
        _ => Mode::RUSR | Mode::WUSR,
    };
    fs::chmod(file.proc_path(), mode | right)?;
    let opened = file.reopen(access);
    fs::chmod(file.proc_path(), mode)?;
    opened
}

/// While this lives, what the thread creates belongs to another user from the start.
pub(super) struct Creator {
    capabilities: CapabilitySets,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl Creator {
    /// `None` if there is no need, or no way.
    pub(super) fn assume(uid: u32, gid: u32) -> Result<Option<Self>> {
        if !is_privileged() || (uid, gid) == (own_uid(), getegid().as_raw()) {
            return Ok(None);
        }
        let creator = Self { capabilities: capabilities(None)?, stays_on_its_thread: PhantomData };
        if !sys::set_file_system_ids(uid, gid) {
            // The id has no meaning in this user namespace.
            return Err(Error::NotPermitted);
        }
        // Changing the id dropped the capabilities that pass permission checks. The caller has
        // made those checks, with groups that this thread does not have.
        set_capabilities(None, creator.capabilities)?;
        Ok(Some(creator))
    }
}

impl Drop for Creator {
    fn drop(&mut self) {
        let restored = sys::set_file_system_ids(own_uid(), getegid().as_raw())
            && set_capabilities(None, self.capabilities).is_ok();
        if !restored {
            tracing::error!("stopping: a thread cannot take back its own identity");
            std::process::abort();
        }
    }
}
