//! Mending a damaged block with the same bytes from another location, a read-only replica or its source.
//!
//! Any copy will do, however old: only a block with the right checksum is taken.

use std::ops::ControlFlow;
use std::time::Duration;

use bytes::Bytes;
use celldb::{Database, ServerId};
use fileset::managed::{DamagedPlace, PATCH_BYTES};
use fileset::{Error, FilesetId, ObjectRef};
use peer::{Message, Refusal};
use serde::{Deserialize, Serialize};
use transfer::copy_of;

use crate::{Member, Node};

const BLOCK_BYTES: usize = fileset::managed::BLOCK_BYTES as usize;
const TIMEOUT: Duration = Duration::from_secs(4);

/// The reply's payload is that part of the file, as the server's own disk has it now.
#[derive(Serialize, Deserialize)]
pub(crate) struct GetPatch {
    /// A fileset, or a snapshot of one.
    within: FilesetId,
    file: ObjectRef,
    offset: u64,
}

impl Message for GetPatch {
    const PROCEDURE: u32 = 61;
    type Reply = ();
}

impl Node {
    /// Reads the fileset and its snapshots. Returns how many blocks it has mended.
    pub(crate) fn mend_all(&self, member: &Member, fileset: FilesetId) -> usize {
        let scrubbed = self.storage.scrub(fileset, &|_| ControlFlow::Continue(()));
        scrubbed.unwrap_or_default().damaged.iter().map(|it| self.mend(member, it)).sum()
    }

    /// Returns how many blocks it has mended.
    pub(crate) fn mend(&self, member: &Member, place: &DamagedPlace) -> usize {
        let (DamagedPlace { member: id, file, offset }, database) = (*place, member.database());
        let mend_from = |(server, within): (ServerId, FilesetId)| {
            let wanted = GetPatch { within, file, offset };
            let patch = match server == member.id {
                true => self.read_patch(member, &wanted).ok()?,
                false => member.call_with(server, &wanted, &Bytes::new(), TIMEOUT).ok()?.1,
            };
            let count = self.storage.mend(id, (file, offset), &patch).ok().filter(|&it| it > 0)?;
            let from = database.server_name(server);
            tracing::warn!(
                "fileset {id}: mended {count} damaged blocks of object {} from {from}",
                file.id.0
            );
            Some(count)
        };
        let mut sources = sources(&database, self.storage.origin_of(id).unwrap_or(id), id);
        sources.retain(|&it| it != (member.id, id) && !member.health(it.0).is_silent());
        sources.into_iter().find_map(mend_from).unwrap_or_default()
    }

    /// A server reaches only the filesets of the cell that it shares with this one.
    pub(crate) fn read_patch(&self, member: &Member, wanted: &GetPatch) -> Result<Bytes, Refusal> {
        let fileset = self.storage.origin_of(wanted.within).unwrap_or(wanted.within);
        let is_shared = member.database().filesets.contains_key(&fileset);
        let store = self.storage.store(wanted.within).filter(|_| is_shared);
        let store = store.ok_or_else(|| Refusal::Unavailable("it has no such copy".into()))?;
        let read = |offset, count| store.read(wanted.file, offset, count).map(|it| it.data);
        match read(wanted.offset, PATCH_BYTES) {
            // This copy may be damaged in other blocks than the asker's.
            Err(Error::Io(_)) => {
                let mut patch = vec![0; PATCH_BYTES as usize];
                for (block, start) in patch.chunks_mut(BLOCK_BYTES).zip((0..).step_by(BLOCK_BYTES))
                {
                    let data = read(wanted.offset.saturating_add(start), BLOCK_BYTES as u32);
                    data.iter().for_each(|data| block[..data.len()].copy_from_slice(data));
                }
                Ok(patch.into())
            }
            other => other.map_err(|cause| Refusal::Unavailable(cause.to_string())),
        }
    }
}

/// The servers, and the filesets or snapshots there, that may have a block of `damaged`. That is
/// `fileset` or one of its snapshots.
fn sources(
    database: &Database,
    fileset: FilesetId,
    damaged: FilesetId,
) -> Vec<(ServerId, FilesetId)> {
    let Some(record) = database.filesets.get(&fileset) else { return Vec::new() };
    let mut sources = Vec::from_iter(record.locations.iter().map(|at| (at.server, damaged)));
    if let Some(replica) = &record.replica {
        let origins = database.filesets.get(&replica.of).into_iter().flat_map(|it| it.offered());
        sources.extend(origins.map(|at| (at.server, replica.release.id)));
    }
    for (replica, _) in database.replicas_of(fileset) {
        let released = replica.locations.iter().filter_map(|at| Some((at.server, at.release?)));
        sources.extend(released.map(|(server, release)| (server, copy_of(replica.id, release))));
    }
    sources
}
