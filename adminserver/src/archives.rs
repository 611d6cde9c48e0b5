//! `dump` and `load`: checks the administrator, and passes the pieces to and from the fileset's server.

use std::time::Duration;

use celldb::{Authority, Database, ServerId};
use dmserver::{Advance, OpenStream, Progress};
use names::Selection;
use peer::Refusal;

use crate::Cell;
use crate::api::{OpenArchive, Stream};
use crate::decide::{covers_fileset, find_snapshot, no_such_fileset};
use crate::operator::Operator;

const TIMEOUT: Duration = Duration::from_secs(30);

impl Cell {
    /// On the local socket it needs no quorum, since it is how data gets out of a cell that is in
    /// trouble. A credential needs one, because it may have been revoked.
    pub(crate) fn open_archive(
        &self,
        operator: &Operator,
        request: &OpenArchive,
    ) -> Result<Stream, Refusal> {
        let database = self.read().or_else(|cause| {
            operator.credential.is_none().then(|| self.member.database()).ok_or(cause)
        })?;
        if operator
            .credential
            .as_ref()
            .is_some_and(|(_, key)| database.admins.values().all(|admin| admin.key != *key))
        {
            return Err(Refusal::Refused("your credential has been removed".into()));
        }
        let (server, open) =
            choose(&database, &operator.authority, request).map_err(Refusal::Refused)?;
        let id = match server == self.member.id {
            true => self.node.open_stream(&self.member, &open).map_err(Refusal::Refused)?,
            false => self.member.call(server, &open, TIMEOUT)?,
        };
        Ok(Stream { server, id })
    }

    pub(crate) fn advance_archive(
        &self,
        server: ServerId,
        advance: Advance,
    ) -> Result<Progress, Refusal> {
        match server == self.member.id {
            true => self.node.advance_stream(advance).map_err(Refusal::Refused),
            false => Ok(self.member.call(server, &advance, TIMEOUT)?),
        }
    }
}

fn choose(
    database: &Database,
    authority: &Authority,
    request: &OpenArchive,
) -> Result<(ServerId, OpenStream), String> {
    let name = request.what.fileset();
    let fileset = database.fileset_named(name).ok_or_else(|| no_such_fileset(name))?;
    if authority.read_only || !covers_fileset(authority, database, fileset) {
        return Err(format!(
            "your credential is read-only or confined, and does not reach the files of {name}"
        ));
    }
    let mut server = fileset.offered().next().map(|at| at.server);
    let open = match (&request.what, request.is_load) {
        (Selection::Fileset(_), false) => OpenStream::Dump { fileset: fileset.id, snapshot: None },
        (Selection::Snapshot(which), false) => {
            let (snapshot, only_on) = find_snapshot(fileset, which)?;
            server = only_on.or(server);
            OpenStream::Dump { fileset: fileset.id, snapshot: Some(snapshot.id) }
        }
        (what, true) if fileset.replica.is_some() => {
            return Err(format!("cannot load {what}: it is a read-only replica"));
        }
        (Selection::Fileset(_), true) if fileset.pool().is_some() => {
            OpenStream::Load { fileset: fileset.id }
        }
        (what, true) => {
            return Err(format!(
                "cannot load {what}: it is not a managed fileset; for a directory that is served in place, use tar on its server"
            ));
        }
    };
    Ok((server.ok_or_else(|| format!("{name} has no server"))?, open))
}
