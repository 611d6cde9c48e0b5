//! A panic ends the process, so that a standby takes over and a supervisor starts the server again.
//!
//! Locks are not poisoned, so after a panic other threads would use what it has left half changed.
//! And a server that has lost a thread would still answer its peers. The one exception is [`contain`].

use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
    static CONTAINED_MESSAGE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Where [`panic_if_asked`] looks.
static STATE_DIR: OnceLock<PathBuf> = OnceLock::new();

/// Holds for every thread and task of the process, whatever would catch the panic.
pub fn exit_on_panic(state_dir: &Path) {
    STATE_DIR.get_or_init(|| state_dir.into());
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if IS_CONTAINED.get() {
            CONTAINED_MESSAGE.set(Some(info.to_string().replace('\n', " ")));
        } else {
            print(info);
            exit_for_restart("it has met a bug, which the panic above describes");
        }
    }));
}

/// Writes nothing out, so to the next start this is a crash.
pub(crate) fn exit_for_restart(cause: &str) -> ! {
    tracing::error!("glamourd exits, and must be started again: {cause}");
    std::process::exit(1)
}

/// For work that would panic again at each start, and at every other location. After an error the
/// caller must discard all that `work` may have changed.
pub(crate) fn contain<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    let was_contained = IS_CONTAINED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(was_contained);
    outcome.map_err(|_| CONTAINED_MESSAGE.take().unwrap_or_else(|| "panicked".into()))
}

/// A debug build panics here while the state directory has a file `panic-when-POINT` that is empty,
/// or whose contents are part of `subject`.
pub(crate) fn panic_if_asked(point: &str, subject: &[u8]) {
    let Some(dir) = STATE_DIR.get().filter(|_| cfg!(debug_assertions)) else { return };
    if let Ok(wanted) = std::fs::read(dir.join(format!("panic-when-{point}"))) {
        let is_meant = wanted.is_empty() || subject.windows(wanted.len()).any(|it| it == wanted);
        assert!(!is_meant, "a test has asked for a panic when {point}");
    }
}
