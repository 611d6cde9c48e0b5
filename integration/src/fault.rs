//! Ways to lose a server of a [`Cell`], and to get it back.

use std::thread;
use std::time::Duration;

use serde_json::Value;

use crate::{Cell, Signal, wait_until};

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

    /// The status, once it has no problem. Every server must be running.
    #[track_caller]
    pub fn wait_until_healthy(&self) -> Value {
        let mut status = Value::Null;
        wait_until("the cell is healthy", || {
            let new = self["a"].admin().json("status");
            if new["problems"] != status["problems"] {
                eprintln!("problems: {}", new["problems"]);
            }
            status = new;
            status["problems"].as_array().is_some_and(Vec::is_empty)
        });
        status
    }

    /// The server that answers at a service address, once that is another than `not`.
    #[track_caller]
    pub fn holder_of(&self, address: &str, not: &str) -> String {
        let names = self.names();
        let admin = self[names.iter().find(|name| *name != not).expect("no other server")].admin();
        let mut holder = None;
        wait_until(&format!("{address} is served, and not by {not:?}"), || {
            let list = admin.json("address list");
            let mut served =
                list.as_array().into_iter().flatten().filter(|it| it["is_served"] == true);
            holder = served
                .find(|it| it["address"] == address)
                .and_then(|it| Some(it["server"].as_str()?.to_owned()));
            holder.as_ref().is_some_and(|holder| holder != not)
        });
        holder.expect("waited for above")
    }
}
