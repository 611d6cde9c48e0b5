//! Threads that wait on all connections together, so that the one which reads a call also runs it and
//! writes its reply.
//!
//! Each takes one event from a shared epoll set and follows it to the end. Before it runs a call,
//! which may block, it makes sure that another is left to wait. Timers stay with tokio.

mod roster;
mod socket;
mod task;

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::mem::MaybeUninit;
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use tokio::runtime::Handle;

use roster::Roster;
pub(crate) use socket::Socket;
use task::{End, Task};

/// The epoll key of the bell. Tasks have the others.
const BELL: u64 = 0;
const SPARE_IDLE_MAX: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

pub(crate) struct Crew {
    epoll: OwnedFd,
    /// Counts the work in `queue`.
    bell: OwnedFd,
    /// A connection has at most its task and its calls here.
    queue: Mutex<VecDeque<Work>>,
    tasks: RwLock<HashMap<u64, Arc<Task>>>,
    next_key: AtomicU64,
    roster: Roster,
    runtime: Handle,
    is_dismissed: AtomicBool,
}

/// Sends the threads home when it is dropped. Each first ends the call that it is running.
pub(crate) struct Foreman(pub(crate) Arc<Crew>);

enum Work {
    Poll(Arc<Task>),
    Call(Box<dyn FnOnce() + Send>),
}

/// A thread's own next piece of work.
enum Hand {
    /// It may block, or is not one of a crew.
    Busy,
    Free(*const Crew),
    Holding(Work),
}

thread_local! {
    static HAND: RefCell<Hand> = const { RefCell::new(Hand::Busy) };
}

impl Foreman {
    /// Must be called on a tokio runtime.
    pub(crate) fn hire() -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK | EventfdFlags::SEMAPHORE;
        let bell = eventfd(0, flags)?;
        epoll::add(&epoll, &bell, EventData::new_u64(BELL), EventFlags::IN)?;
        let foreman = Self(Arc::new(Crew {
            epoll,
            bell,
            queue: Mutex::default(),
            tasks: RwLock::default(),
            next_key: AtomicU64::new(BELL + 1),
            roster: Roster::new(),
            runtime: Handle::current(),
            is_dismissed: AtomicBool::new(false),
        }));
        foreman.0.add_thread()?;
        tokio::spawn(foreman.0.clone().supervise());
        Ok(foreman)
    }
}

impl Drop for Foreman {
    fn drop(&mut self) {
        self.0.is_dismissed.store(true, SeqCst);
        self.0.roster.alert();
        self.0.ring(u32::MAX.into());
        let unstarted = std::mem::take(&mut *self.0.queue.lock());
        drop(unstarted);
    }
}

impl Crew {
    /// Has the crew run what `serve` makes of the stream.
    pub(crate) fn adopt<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        stream: TcpStream,
        serve: impl FnOnce(Socket) -> F,
    ) -> io::Result<End> {
        let (key, socket) = (self.next_key.fetch_add(1, SeqCst), Socket::new(stream)?);
        // Held until the task is known, since the first event may come at once.
        let mut tasks = self.tasks.write();
        epoll::add(&self.epoll, &socket, EventData::new_u64(key), socket::INTEREST)?;
        let (task, end) = Task::new(self.clone(), key, socket.readiness(), serve(socket));
        tasks.insert(key, task.clone());
        drop(tasks);
        task.schedule();
        Ok(end)
    }

    /// Runs `call`, which may block, and then `deliver`, which may not.
    pub(crate) fn offload<T>(
        self: &Arc<Self>,
        call: impl FnOnce() -> T + Send + 'static,
        deliver: impl FnOnce(T) + Send + 'static,
    ) {
        let crew = self.clone();
        self.submit(Work::Call(Box::new(move || {
            let outcome = call();
            HAND.set(Hand::Free(&*crew));
            deliver(outcome);
        })));
    }

    /// A thread that is about to be free keeps the first piece of work that it causes.
    fn submit(&self, work: Work) {
        let left = HAND.with_borrow_mut(|hand| match hand {
            Hand::Free(crew) if std::ptr::eq(*crew, self) => {
                *hand = Hand::Holding(work);
                None
            }
            _ => Some(work),
        });
        if let Some(work) = left.filter(|_| !self.is_dismissed.load(SeqCst)) {
            self.queue.lock().push_back(work);
            self.ring(1);
        }
    }

    fn ring(&self, times: u64) {
        rustix::io::write(&self.bell, &times.to_ne_bytes()).expect("the bell's count has room");
    }

    /// The life of a thread, which starts out counted as idle.
    fn labour(self: &Arc<Self>, is_spare: bool) {
        let _timers = self.runtime.enter();
        while !self.is_dismissed.load(SeqCst) {
            let mut room = [MaybeUninit::<Event>::uninit()];
            match epoll::wait(&self.epoll, &mut room, is_spare.then_some(&SPARE_IDLE_MAX)) {
                Ok((&mut [event], _)) => {
                    self.roster.begin_turn();
                    self.follow(event);
                    self.roster.end_turn();
                }
                Ok(_) if self.roster.retire() => return,
                // The only error is an interruption.
                _ => {}
            }
        }
    }

    fn follow(self: &Arc<Self>, event: Event) {
        let mut next = match event.data.u64() {
            BELL => self.answer_bell(),
            key => {
                let task = self.tasks.read().get(&key).cloned();
                task.filter(|task| task.note(event.flags)).map(Work::Poll)
            }
        };
        while let Some(work) = next {
            self.perform(work);
            next = match HAND.replace(Hand::Busy) {
                Hand::Holding(work) => Some(work),
                _ => None,
            };
        }
    }

    fn answer_bell(&self) -> Option<Work> {
        rustix::io::read(&self.bell, &mut [0; 8]).ok()?;
        self.queue.lock().pop_front()
    }

    fn perform(self: &Arc<Self>, work: Work) {
        match work {
            Work::Poll(task) => {
                HAND.set(Hand::Free(&**self));
                task.poll();
            }
            Work::Call(call) => {
                self.leave_one_waiting();
                call();
            }
        }
    }
}
