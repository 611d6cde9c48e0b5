//! A process that takes an address down when the daemon is killed, before its sockets close.
//!
//! The kernel would otherwise close each client's connection and refuse the next, after which Linux
//! waits three seconds. The warden shares the daemon's memory and descriptors, so the sockets last
//! until it has ended. It makes only system calls: it has no thread-local storage of its own.

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::OwnedFd;

use nix::sys::signal::{SigSet, SigmaskHow};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::net::{SendFlags, send};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitOptions, getpid, kill_process, pidfd_open, waitpid,
};

use super::netlink::Netlink;

/// 64 KiB, in units that have a stack's alignment.
const STACK_UNITS: usize = 4096;

/// Dropping it ends the process.
pub(super) struct Warden {
    pid: Pid,
    // Neither moves when the warden does.
    _orders: Vec<Orders>,
    _stack: Vec<u128>,
}

struct Orders {
    daemon: OwnedFd,
    netlink: OwnedFd,
    removal: Vec<u8>,
}

impl Warden {
    #[expect(unsafe_code, reason = "no safe interface makes a process that shares descriptors")]
    pub(super) fn start(netlink: &Netlink) -> io::Result<Self> {
        let daemon = pidfd_open(getpid(), PidfdFlags::empty())?;
        let orders = vec![Orders {
            daemon,
            netlink: netlink.socket.try_clone()?,
            removal: netlink.removal.clone(),
        }];
        let mut stack = vec![0; STACK_UNITS];
        let (top, flags) = (
            stack.as_mut_ptr_range().end.cast(),
            libc::CLONE_VM | libc::CLONE_FILES | libc::SIGCHLD,
        );
        // It inherits the mask, and so never runs one of the daemon's handlers.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: the stack and the orders are freed only after the process has been waited for, and
        // `guard` only reads the orders.
        let pid = unsafe { libc::clone(guard, top, flags, orders.as_ptr().cast_mut().cast()) };
        let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error);
        let warden = pid.map(|pid| Self { pid, _orders: orders, _stack: stack });
        mask.thread_set_mask()?;
        warden
    }
}

#[expect(unsafe_code, reason = "clone passes its argument as a pointer")]
extern "C" fn guard(orders: *mut c_void) -> c_int {
    // SAFETY: it is the pointer that `Warden::start` has given, to orders that outlive this process.
    let orders = unsafe { &*orders.cast::<Orders>() };
    // `pkill glamourd` must not find it.
    let _ = rustix::thread::set_name(c"glamour-warden");
    let has_ended = retry_on_intr(|| poll(&mut [PollFd::new(&orders.daemon, PollFlags::IN)], None));
    has_ended
        .and_then(|_| send(&orders.netlink, &orders.removal, SendFlags::empty()))
        .is_err()
        .into()
}

impl Drop for Warden {
    fn drop(&mut self) {
        // Neither can fail for a child that has not been waited for.
        let _ = kill_process(self.pid, Signal::KILL);
        let _ = retry_on_intr(|| waitpid(Some(self.pid), WaitOptions::empty()));
    }
}
