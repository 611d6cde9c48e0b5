//! The NFS server's part when a fileset moves.
//!
//! With the fileset's [`Gate`](crate::Gate) closed, the source [packs](Server::pack) what clients
//! hold and the destination [unpacks](Server::unpack) it. Once the cell has agreed, the one lets it
//! [depart](Server::depart) and the other [welcomes](Server::welcome) it. Until then the source has
//! lost nothing, and the destination can [turn it back](Server::turn_back).

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use fileset::{FilesetId, ObjectRef, ObjectSpace, Store};

use crate::state::FileKey;
use crate::wire::{self, Parcel, Receipt};
use crate::{Holder, Incarnation, Server};

/// What clients hold in a fileset that is leaving.
pub struct Departure {
    fileset: FilesetId,
    files: HashSet<FileKey>,
    pub parcel: Bytes,
}

/// Whether a file, of a fileset or of one of its snapshots, is among those that move.
pub type Belongs<'a> = &'a dyn Fn(ObjectSpace, ObjectRef) -> bool;

#[derive(Debug, thiserror::Error)]
pub enum HandoverError {
    #[error("the other server's message cannot be read; run the same version on both")]
    Unreadable,
    #[error("there is no room for the clients' opens and locks")]
    Full,
    #[error("the clients' locks cannot be written to the lock journal")]
    Unrecorded,
}

impl Server {
    pub fn open_objects(&self, space: ObjectSpace) -> Vec<ObjectRef> {
        let files = self.with_state(|state, _| state.files_in(&[space]));
        files.into_iter().map(|file| file.object).collect()
    }

    pub fn pack(&self, fileset: FilesetId, spaces: &[ObjectSpace], belongs: Belongs) -> Departure {
        let mut files = self.with_state(|state, _| state.files_in(spaces));
        files.retain(|file| belongs(file.space, file.object));
        let (clients, awaited) = self
            .with_state(|state, now| (state.pack_opens(&files, now), state.pack_awaited(&files)));
        let parcel = Parcel { clients, awaited, crossings: self.crossings.pack(fileset) };
        Departure { fileset, files, parcel: wire::seal(&parcel) }
    }

    /// Takes the place of any earlier parcel for the fileset. The locks are on disk when it returns
    /// the receipt for [`Server::accept_receipt`].
    pub fn unpack(
        &self,
        fileset: FilesetId,
        parcel: Bytes,
        belongs: Belongs,
    ) -> Result<Bytes, HandoverError> {
        let mut parcel: Parcel = wire::open(parcel).ok_or(HandoverError::Unreadable)?;
        let mut declined = Vec::new();
        let mut is_taken = |file: wire::File| {
            let is_taken = belongs(ObjectSpace(file.space), file.object.into());
            declined.extend((!is_taken).then_some(file));
            is_taken
        };
        parcel
            .clients
            .iter_mut()
            .for_each(|client| client.opens.retain(|open| is_taken(open.file)));
        parcel.awaited.retain(|hold| is_taken(hold.file));
        let service = self.cell.own_service().owner;
        let unpacked = self.with_state(|state, now| {
            state.turn_back(fileset);
            parcel.awaited.iter().for_each(|hold| state.unpack_awaited(&service, hold, now));
            parcel
                .clients
                .iter()
                .try_for_each(|it| state.unpack_opens((fileset, &service), it, now))
        });
        unpacked.map_err(|_| HandoverError::Full)?;
        self.write_journal().map_err(|_| HandoverError::Unrecorded)?;
        self.crossings.unpack(fileset, &parcel.crossings, None);
        Ok(wire::seal(&Receipt { incarnation: self.incarnation.0, declined }))
    }

    pub fn accept_receipt(
        &self,
        departure: &mut Departure,
        to: Holder,
        receipt: Bytes,
    ) -> Result<(), HandoverError> {
        let receipt: Receipt = wire::open(receipt).ok_or(HandoverError::Unreadable)?;
        receipt.declined.into_iter().for_each(|file| _ = departure.files.remove(&file.into()));
        self.heard_from(to, Incarnation(receipt.incarnation));
        Ok(())
    }

    /// Has `store` keep its open files alive. With `beside`, whatever did so before goes on too.
    pub fn retain_in(&self, fileset: FilesetId, store: &Arc<dyn Store>, beside: bool) {
        for file in self.with_state(|state, _| state.files_in(&[store.space()])) {
            if store.attrs(file.object).is_ok() {
                let retain = || self.open_files.retain(fileset, store, file.object);
                self.with_state(|state, _| state.retain_anew(file, beside, retain));
            }
        }
    }

    /// With `send_on`, the clients that may have the fileset mounted are told that it has moved.
    pub fn depart(&self, departure: &Departure, send_on: bool) {
        let hosts = self.crossings.hosts_in(departure.fileset);
        self.with_state(|state, now| {
            let clients = state.give_up(&departure.files);
            clients.iter().for_each(|&id| state.note_elsewhere(id, departure.fileset, now));
            if send_on {
                state.send_on(&clients, &hosts, now);
            }
        });
    }

    pub fn welcome(&self, fileset: FilesetId) {
        self.with_state(|state, now| state.welcome(fileset, now));
    }

    pub fn turn_back(&self, fileset: FilesetId) {
        self.with_state(|state, _| state.turn_back(fileset));
    }

    /// The hosts that still have something mounted from this server. Each is asked to look again
    /// for filesets that have moved. `None` for a lease after a restart.
    pub fn chase_dependents(&self) -> Option<Vec<std::net::IpAddr>> {
        self.with_state(|state, now| {
            state.remind_everyone(now);
            state.dependents(now)
        })
    }
}
