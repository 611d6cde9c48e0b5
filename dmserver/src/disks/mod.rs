//! Whether the disks of the state directory and of the pools work.
//!
//! Each directory has a thread that probes it once a second. Whoever asks gets the last result, and
//! need not wait for the disk. `node/disk_faults.rs` acts on the results.

mod deadline;
mod probe;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::Watched;
use crate::reporter::Running;
use deadline::{Deadline, TICK};
use probe::{Finding, Probe};

const INTERVAL: Duration = Duration::from_secs(1);
/// So many probes in a row must agree before a failed disk is used again, or counts as replaced.
const CONFIRMATIONS: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DiskFault {
    pub cause: String,
    /// Calls to the disk do not return. Otherwise they fail, or reach the wrong file system.
    pub is_hung: bool,
}

pub(crate) struct Disks {
    running: Running,
    server: u64,
    monitors: Mutex<HashMap<PathBuf, Arc<Monitor>>>,
}

#[derive(Default)]
struct Monitor {
    status: Watched<Status>,
}

#[derive(Clone, Default)]
struct Status {
    fault: Option<DiskFault>,
    has_result: bool,
    is_full: bool,
    /// How many probes have begun, and how many have ended.
    begun: u64,
    ended: u64,
    /// The next probe is not to wait for its time.
    is_due: bool,
    is_forgotten: bool,
}

impl Disks {
    pub(crate) fn new(running: Running, server: u64) -> Self {
        Self { running, server, monitors: Mutex::default() }
    }

    /// Starts to probe `dir` unless that has been done, and returns once there is a result.
    /// `marker` is a file that tells the directory from a bare mount point.
    pub(crate) fn watch(&self, dir: &Path, marker: Option<PathBuf>) -> std::io::Result<()> {
        let mut monitors = self.monitors.lock();
        if !monitors.contains_key(dir) {
            let (monitor, running) = (Arc::<Monitor>::default(), self.running.clone());
            let (own, path) = (monitor.clone(), dir.to_owned());
            let probe = Probe::new(dir.into(), marker, self.server);
            thread::Builder::new()
                .name("disk".into())
                .spawn(move || own.run(probe, &path, &running))?;
            monitors.insert(dir.into(), monitor);
        }
        let monitor = monitors[dir].clone();
        drop(monitors);
        while monitor.status.wait(INTERVAL, |it| it.has_result).is_none() {}
        Ok(())
    }

    /// Stops probing the other directories.
    pub(crate) fn retain(&self, is_wanted: impl Fn(&Path) -> bool) {
        for (_, monitor) in self.monitors.lock().extract_if(|dir, _| !is_wanted(dir)) {
            monitor.status.update(|it| it.is_forgotten = true);
        }
    }

    /// `None` if the disk works, or is not watched.
    pub(crate) fn fault(&self, dir: &Path) -> Option<DiskFault> {
        self.monitors.lock().get(dir)?.status.get().fault
    }

    pub(crate) fn is_full(&self, dir: &Path) -> bool {
        self.monitors.lock().get(dir).is_some_and(|it| it.status.get().is_full)
    }

    pub(crate) fn is_hung(&self, dir: &Path) -> bool {
        self.fault(dir).is_some_and(|fault| fault.is_hung)
    }

    /// As [`Disks::fault`], by a probe that begins after the call.
    pub(crate) fn current_fault(&self, dir: &Path) -> Option<DiskFault> {
        let (monitor, mut begun) = (self.monitors.lock().get(dir)?.clone(), 0);
        monitor.status.update(|it| (begun, it.is_due) = (it.begun, it.fault.is_none()));
        let is_known = |it: &Status| it.ended > begun || it.fault.is_some() || it.is_forgotten;
        std::iter::repeat_with(|| monitor.status.wait(INTERVAL, is_known)).flatten().next()?.fault
    }

    /// For a caller that has met an error which may be a disk's.
    pub(crate) fn probe_now(&self) {
        for monitor in self.monitors.lock().values() {
            monitor.status.update(|it| it.is_due |= it.fault.is_none());
        }
    }
}

impl Monitor {
    fn run(&self, mut probe: Probe, dir: &Path, running: &Running) {
        let node = || running.get().map(|(node, _)| node);
        let report = |fault: Option<DiskFault>| {
            let has_changed = self.record(dir, fault);
            node().inspect(|node| node.follow_disk(dir, has_changed));
        };
        let fail = |cause, is_hung| report(Some(DiskFault { cause, is_hung }));
        let (mut successes, mut replacements, name) = (CONFIRMATIONS, 0, dir.display());
        while !self.status.get().is_forgotten {
            self.status.update(|it| (it.is_due, it.begun) = (false, it.begun + 1));
            let finding = run_with_deadline(&mut probe, || {
                successes = 0;
                fail(format!("writes to {name} hang"), true);
            });
            replacements = if finding == Finding::Replaced { replacements + 1 } else { 0 };
            successes = match finding {
                Finding::Working => CONFIRMATIONS.min(successes + 1),
                Finding::Inconclusive => successes,
                _ => 0,
            };
            match finding {
                Finding::Failed(cause) => fail(cause, false),
                Finding::Remounted => {
                    fail(format!("{name} has been mounted again"), false);
                    node().inspect(|node| node.note_remount(dir));
                }
                Finding::Replaced => {
                    fail(format!("{name} has been emptied, or replaced by an older copy"), false);
                    let node = node().filter(|_| replacements > CONFIRMATIONS);
                    node.inspect(|node| node.note_replacement(dir));
                }
                _ if successes == CONFIRMATIONS => report(None),
                _ => {}
            }
            self.status.update(|it| (it.ended, it.is_full) = (it.begun, probe.is_full));
            self.status.wait(INTERVAL, |it| it.is_due || it.is_forgotten);
        }
        probe.remove_file();
    }

    /// Returns whether it is news.
    fn record(&self, dir: &Path, fault: Option<DiskFault>) -> bool {
        let has_changed = self.status.get().fault != fault;
        match &fault {
            _ if !has_changed => {}
            Some(fault) => tracing::error!("a disk has failed: {}", fault.cause),
            None => tracing::info!("the disk of {} works again", dir.display()),
        }
        self.status.update(|it| (it.fault, it.has_result) = (fault, true));
        has_changed
    }
}

/// Returns when the probe does. Calls `hangs` again and again once it has passed its deadline.
fn run_with_deadline(probe: &mut Probe, mut hangs: impl FnMut()) -> Finding {
    let ((done, finding), device) = (mpsc::channel(), probe.device);
    let (mut deadline, mut is_hung) = (Deadline::default(), false);
    thread::scope(|scope| {
        let prober = thread::Builder::new().name("probe".into());
        // Without a thread the sender is dropped, and the probe is inconclusive.
        let _ = prober.spawn_scoped(scope, move || done.send(probe.run()));
        loop {
            match finding.recv_timeout(if is_hung { INTERVAL } else { TICK }) {
                Ok(finding) => return finding,
                Err(RecvTimeoutError::Disconnected) => return Finding::Inconclusive,
                Err(RecvTimeoutError::Timeout) => {
                    is_hung |= deadline.has_passed(device.and_then(deadline::completed_writes));
                    if is_hung {
                        hangs();
                    }
                }
            }
        }
    })
}
