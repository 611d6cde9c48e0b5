//! Ways to lose a server of a [`Cell`], and to get it back.

use std::thread;
use std::time::Duration;

use crate::{Cell, Signal};

/// Long enough for each busy client to have sent a request.
const TIME_TO_ASK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `kill -9`, on a machine that stays up.
    Kill,
    /// The link dies when the server's kernel has taken requests, and none has been answered.
    DeadLink,
    /// SIGSTOP.
    Pause,
    /// The server is cut off from its peers, and not from clients.
    Partition,
    /// SIGTERM.
    Stop,
}

impl Cell {
    #[track_caller]
    pub fn inflict(&mut self, fault: Fault, name: &str) {
        match fault {
            Fault::Kill => self[name].daemon.kill(),
            Fault::Pause => self[name].daemon.signal(Signal::STOP),
            Fault::Partition => self.isolate(name),
            Fault::Stop => assert!(self[name].daemon.terminate().success()),
            Fault::DeadLink => {
                self[name].daemon.signal(Signal::STOP);
                thread::sleep(TIME_TO_ASK);
                self[name].host.port().unplug();
                self[name].daemon.signal(Signal::CONT);
            }
        }
    }

    #[track_caller]
    pub fn repair(&mut self, fault: Fault, name: &str) {
        match fault {
            Fault::Kill | Fault::Stop => self[name].daemon.start(),
            Fault::Pause => self[name].daemon.signal(Signal::CONT),
            Fault::Partition => self.network.heal(),
            Fault::DeadLink => self[name].host.port().plug(),
        }
    }
}
