//! Waits for a [`Cell`] to settle.

use serde_json::Value;

use crate::{Cell, wait_until};

impl Cell {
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
