//! Joins delegations to requests and to the cell: which filesets have them, and waiting for their return.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use fileset::{FilesetGeneration, FilesetId, ObjectSpace};
use nfs4_proto::{AttrSet, Fattr, SHARE_READ, Status};
use parking_lot::Mutex;
use xdr_codec::Decoder;

use crate::node::Node;
use crate::request::Request;
use crate::server::RECALL_PATIENCE;
use crate::state::{ASKED_OF_HOLDER, ClientId, Grant, Intrusion};
use crate::status::Result;
use crate::{Fileset, Rules, Server};

/// What each fileset was like when it first had a delegation.
#[derive(Default)]
pub(crate) struct Terms(Mutex<HashMap<FilesetId, (FilesetGeneration, Arc<Rules>)>>);

impl Terms {
    pub(crate) fn note(&self, fileset: &Fileset) {
        let terms = || (fileset.generation, fileset.rules.clone());
        self.0.lock().entry(fileset.id).or_insert_with(terms);
    }
}

impl Server {
    /// Recalls the delegations in a space, or without one all, and grants none there for a minute.
    /// Returns whether all have ended within `patience`. They do within a lease of the first call.
    pub fn recall_delegations(&self, space: Option<ObjectSpace>, patience: Duration) -> bool {
        const BATCH: Duration = Duration::from_millis(20);
        let deadline = Instant::now() + patience;
        // Each look goes through all of them, so it is not repeated for each one that ends.
        while self.grant_within(Duration::ZERO, |state, now| state.embargo(space, now)).is_err() {
            if Instant::now() >= deadline {
                return false;
            }
            std::thread::sleep(BATCH);
        }
        true
    }

    /// Recalls those of the filesets that have gone or changed.
    pub(crate) fn review_delegations(&self) {
        self.terms.0.lock().retain(|&id, (generation, rules)| {
            let is_same = self.cell.fileset(id).is_some_and(|it| {
                it.may_delegate && it.generation == *generation && it.rules == *rules
            });
            if !is_same {
                self.with_state(|state, now| state.recall_fileset(id, now));
            }
            is_same
        });
    }
}

impl Request<'_> {
    /// The client, as far as anything in the COMPOUND shows.
    fn shown_client(&self) -> Option<ClientId> {
        let presenter = |stateid| self.server.with_state(|state, _| state.client_of(stateid));
        self.known_client().or_else(|| self.survey.presented.and_then(presenter))
    }

    /// Waits until no delegation is against it, and keeps them off the file to the end of the
    /// COMPOUND. Returns whether there was anything to wait for.
    pub(crate) fn make_way(&self, node: &Node, intrusion: Intrusion) -> Result<bool> {
        let (file, what, mut attempts) = (node.file_key()?, (self.shown_client(), intrusion), 0);
        self.server.grant(|state, now| {
            attempts += 1;
            state.begin_intrusion(file, what, now)
        })?;
        self.intrusions.borrow_mut().push(file);
        Ok(attempts > 1)
    }

    /// As [`Request::make_way`], but returns false in place of waiting.
    pub(crate) fn try_make_way(&self, node: &Node, intrusion: Intrusion) -> Result<bool> {
        let (file, what) = (node.file_key()?, (self.shown_client(), intrusion));
        let grant = self.server.with_state(|state, now| state.begin_intrusion(file, what, now))?;
        let is_clear = grant == Grant::Decided(());
        self.intrusions.borrow_mut().extend(is_clear.then_some(file));
        Ok(is_clear)
    }

    /// For one who asks for the file's size or times. If the holder of a write delegation has changes
    /// that we lack, recalls it and returns true.
    pub(crate) fn consult_writer(&self, node: &Node) -> Result<bool> {
        if !self.server.has_write_delegations.load(SeqCst) {
            return Ok(false);
        }
        let (file, by, (asker, answer)) = (node.file_key()?, self.shown_client(), sync_channel(1));
        let consulted = self.server.with_state(|state, _| state.consult_writer(file, by, asker));
        let Some(first_change) = consulted else { return Ok(false) };
        let told = answer.recv_timeout(RECALL_PATIENCE).ok().and_then(change_and_size);
        let (change, size_bytes) = (node.change()?, node.attrs()?.size_bytes);
        if told.is_some_and(|told| [first_change, change].contains(&told.0) && told.1 == size_bytes)
        {
            return Ok(false);
        }
        // A holder must flush when it closes, so a silent one is no reason to keep `ls -l` waiting.
        let patience = if told.is_some() { RECALL_PATIENCE } else { Duration::ZERO };
        let what = (by, Intrusion::Question(SHARE_READ));
        match self.server.grant_within(patience, |state, now| state.clear_way(file, what, now)) {
            Err(Status::Delay) if told.is_none() => Ok(false),
            result => result.map(|()| true),
        }
    }
}

fn change_and_size(attrs: Fattr) -> Option<(u64, u64)> {
    let mut values = Decoder::new(attrs.values);
    let both = values.get().ok().zip(values.get().ok());
    both.filter(|_| AttrSet::from_words(&attrs.mask) == ASKED_OF_HOLDER)
}
