//! A connection's future, which at most one thread of the crew polls at a time.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};

use parking_lot::Mutex;
use rustix::event::epoll::EventFlags;
use tokio::sync::oneshot;

use super::socket::Readiness;
use super::{Crew, Work};

type Body = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(super) struct Task {
    crew: Arc<Crew>,
    key: u64,
    readiness: Arc<Readiness>,
    /// Those that no poll has yet answered. Whoever raises it from zero sees to a poll.
    wakes: AtomicUsize,
    /// `None` once it has ended, panicked or been cancelled.
    body: Mutex<Option<Body>>,
}

/// Cancels and forgets the task when it is dropped.
pub(crate) struct End {
    task: Arc<Task>,
    ended: oneshot::Receiver<()>,
}

impl Task {
    pub(super) fn new(
        crew: Arc<Crew>,
        key: u64,
        readiness: Arc<Readiness>,
        future: impl Future<Output = ()> + Send + 'static,
    ) -> (Arc<Self>, End) {
        let (alive, ended) = oneshot::channel();
        let body: Body = Box::pin(async move {
            let _alive = alive;
            future.await;
        });
        let (wakes, body) = (AtomicUsize::new(0), Mutex::new(Some(body)));
        let task = Arc::new(Self { crew, key, readiness, wakes, body });
        (task.clone(), End { task, ended })
    }

    /// Takes in an event of its socket. Returns whether the caller must poll it.
    pub(super) fn note(&self, flags: EventFlags) -> bool {
        self.readiness.note(flags);
        self.wakes.fetch_add(1, SeqCst) == 0
    }

    pub(super) fn schedule(self: &Arc<Self>) {
        if self.wakes.fetch_add(1, SeqCst) == 0 {
            self.crew.submit(Work::Poll(self.clone()));
        }
    }

    pub(super) fn poll(self: Arc<Self>) {
        let (answered, waker) = (self.wakes.load(SeqCst), Waker::from(self.clone()));
        let mut slot = self.body.lock();
        let Some(mut body) = slot.take() else { return };
        if body.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return;
        }
        *slot = Some(body);
        drop(slot);
        if self.wakes.fetch_sub(answered, SeqCst) > answered {
            self.crew.submit(Work::Poll(self.clone()));
        }
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.schedule();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.schedule();
    }
}

impl End {
    pub(crate) async fn wait(mut self) {
        // Nothing is sent: the sender is dropped with the body.
        let _ = (&mut self.ended).await;
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.task.crew.tasks.write().remove(&self.task.key);
        let body = self.task.body.lock().take();
        drop(body);
    }
}
