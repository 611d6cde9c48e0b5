//! The source's side: which rounds make a release or a move.

mod destination;
mod in_place;
mod managed;
mod pace;

use std::sync::Arc;

use fileset::managed::Storage;
use fileset::{FilesetId, ObjectRef, Store};

use self::destination::Destination;
use self::in_place::InPlace;
use self::managed::Managed;
use self::pace::Pace;
use crate::channel::Channel;
use crate::{Control, Error, Link, Tap};

#[derive(Clone)]
pub enum Source<'a> {
    Managed {
        storage: &'a Storage,
        fileset: FilesetId,
        tap: &'a Tap,
    },
    /// A directory, or a subtree of one whose whole the tap wraps. Others may write to it directly.
    InPlace {
        store: Arc<dyn Store>,
        tap: &'a Tap,
    },
}

/// Copies one source to one target. After any error but [`Error::DirectWrites`], it starts afresh
/// from what the target holds, as a new one would.
pub struct Sender<'a> {
    side: Side<'a>,
    destination: Destination<'a>,
    pace: Pace<'a>,
}

enum Side<'a> {
    Managed(Managed<'a>),
    InPlace(Box<InPlace<'a>>),
}

impl<'a> Sender<'a> {
    pub fn new(source: Source<'a>, link: &'a dyn Link, control: &'a Control) -> Self {
        let (side, tap) = match source {
            Source::Managed { storage, fileset, tap } => {
                (Side::Managed(Managed { storage, fileset }), tap)
            }
            Source::InPlace { store, tap } => (Side::InPlace(InPlace::new(store, tap).into()), tap),
        };
        let destination = Destination::new(Channel::new(link, control));
        Self { side, destination, pace: Pace::new(tap, control) }
    }

    /// Makes the target equal to one point in time of the source, verifies it, and keeps it there as
    /// the snapshot [`copy_of`](crate::copy_of)`(target, id)`, unless that exists. A managed source
    /// has that point as its snapshot `id`, or `copy_of(fileset, id)` if it is a replica.
    pub fn release(&mut self, id: FilesetId) -> Result<(), Error> {
        let released = match &mut self.side {
            Side::Managed(source) => source.release(&mut self.destination, id),
            Side::InPlace(source) => source.release(&mut self.destination, &mut self.pace, id),
        };
        self.start_afresh();
        released
    }

    /// The first part of a move. Sends a managed source's `snapshots`, oldest first, and then makes
    /// rounds until little is left. Writers that it had to slow stay slowed until [`Sender::rest`].
    pub fn converge(&mut self, snapshots: &[FilesetId]) -> Result<(), Error> {
        let converged = match &mut self.side {
            Side::Managed(it) => it.converge(&mut self.destination, &mut self.pace, snapshots),
            Side::InPlace(it) => it.converge(&mut self.destination, &mut self.pace),
        };
        converged.inspect_err(|error| self.recover(error))
    }

    /// Stops slowing the writers.
    pub fn rest(&mut self) {
        self.pace.rest();
    }

    /// The second part of a move, for which the caller has frozen the tap. Sends the rest at full
    /// speed, with those of the `open` files that have no name, and verifies. The target is then
    /// complete and on disk. An in-place store searches its directory for any object that it does
    /// not know, so `open` should have only objects of the source's space.
    pub fn finish(&mut self, open: &[ObjectRef]) -> Result<(), Error> {
        self.destination.channel.is_limited = false;
        let finished = match &mut self.side {
            Side::Managed(source) => source.finish(&mut self.destination),
            Side::InPlace(source) => source.finish(&mut self.destination, open),
        };
        self.destination.channel.is_limited = true;
        finished.inspect_err(|error| self.recover(error))
    }

    /// Makes the target equal to one moment of a managed source, with the same snapshots. `at_rest`
    /// chooses the moment by calling its argument. Both sides keep that moment as a temporary
    /// snapshot, so that the next run costs only the changes.
    pub fn mirror<T>(
        &mut self,
        at_rest: impl FnOnce(&mut dyn FnMut() -> Result<(), Error>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mirrored = match &self.side {
            Side::Managed(source) => source.mirror(&mut self.destination, at_rest),
            Side::InPlace(_) => Err(Error::Failed("it is served in place".into())),
        };
        self.start_afresh();
        mirrored
    }

    fn recover(&mut self, error: &Error) {
        if matches!(error, Error::DirectWrites(_)) { self.rest() } else { self.start_afresh() }
    }

    fn start_afresh(&mut self) {
        self.rest();
        self.destination.hang_up();
        if let Side::InPlace(source) = &mut self.side {
            source.stop_watching();
        }
    }
}
