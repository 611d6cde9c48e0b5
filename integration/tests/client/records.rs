//! A writer that holds a lock, and a contender for it.

use integration::{Guest, Job, package_file, quote};

/// `workloads/records.py`, `rivals.py` or `savers.py`, in one of its roles.
pub(crate) struct Records<'guest>(Job<'guest>);

impl<'guest> Records<'guest> {
    #[track_caller]
    pub(crate) fn start(guest: &'guest Guest, role: &str, path: &str) -> Self {
        Self::of("records.py", guest, role, path)
    }

    #[track_caller]
    pub(crate) fn of(program: &str, guest: &'guest Guest, role: &str, path: &str) -> Self {
        let mut records = Self::spawn(program, guest, role, path);
        records.goes_on();
        records
    }

    /// It may not have begun yet.
    pub(crate) fn spawn(program: &str, guest: &'guest Guest, role: &str, path: &str) -> Self {
        let program = quote(package_file("workloads").join(program));
        Self(guest.spawn(&format!("exec /usr/bin/python3 -IS {program} {role} {path}")))
    }

    #[track_caller]
    pub(crate) fn all_go_on(all: &mut [Self]) {
        all.iter().for_each(|it| it.0.tell("progress"));
        for records in all {
            records.0.read_line();
        }
    }

    #[track_caller]
    pub(crate) fn goes_on(&mut self) {
        self.0.tell("progress");
        self.0.read_line();
    }

    /// The final count.
    #[track_caller]
    pub(crate) fn stop(mut self) -> String {
        self.0.tell("stop");
        let count = self.0.read_line();
        self.0.finish();
        count
    }
}

/// The file must have exactly the records that the writer counted.
#[track_caller]
pub(crate) fn check_records(guest: &Guest, path: &str, count: &str) {
    guest.run(&format!("forget; seq -f %0511.0f {count} | cmp - {path}"));
}
