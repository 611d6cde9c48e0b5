//! `--http`: the dashboard, `/metrics` and `/healthz`. It changes nothing in the cell.
//!
//! `routes` says what is served and `access` to whom. The page, in `page/`, polls for a `picture`
//! of the whole cell. `metrics` come from a `reading` of this server alone, which costs less.

mod access;
mod cache;
mod connection;
mod health;
mod history;
mod lag;
mod metrics;
mod picture;
mod quorum;
mod reading;
mod routes;

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use access::Access;

use crate::{Cell, doorway};

pub struct Console {
    cell: Arc<Cell>,
    access: Access,
    quorum: quorum::Probe,
    history: history::History,
    picture: cache::Cache<picture::Picture>,
    reading: cache::Cache<reading::Reading>,
    is_stopping: AtomicBool,
}

impl Console {
    /// Serves until the process ends.
    pub fn start(
        cell: Arc<Cell>,
        listener: TcpListener,
        access: Access,
    ) -> std::io::Result<Arc<Self>> {
        let (quorum, history, picture, reading, is_stopping) = Default::default();
        let console =
            Arc::new(Self { cell, access, quorum, history, picture, reading, is_stopping });
        doorway::run_apart("http", || {
            let router = routes::router(console.clone());
            let serve = move |stream| connection::serve(stream, router.clone());
            tokio::spawn(doorway::accept(doorway::adopt(listener)?, serve));
            tokio::spawn(history::record(console.clone()));
            Ok(())
        })?;
        Ok(console)
    }

    /// Makes `/healthz` fail from now on.
    pub fn note_stopping(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    /// Why clients should go to another server. Without a quorum this one still serves its files.
    fn unfitness(&self) -> Option<&'static str> {
        let member = &self.cell.member;
        if self.is_stopping.load(Ordering::Relaxed) {
            Some("stopping")
        } else if member.is_removed() {
            Some("removed from its cell")
        } else {
            member.trouble.get().map(|_| "cannot update its copy of the cell's database")
        }
    }
}
