//! The cells that this server belongs to.

use std::error::Error;
use std::sync::Arc;

use celldb::UnixTime;
use fileset::{FilesetId, Timestamp};

use super::Node;
use crate::addresses::Watch;
use crate::replicated::Hub;
use crate::{CellKeys, Identity, Member, Membership, StateError};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

impl Node {
    /// In the order of joining, without those that have removed this server.
    pub fn members(&self) -> Vec<Arc<Member>> {
        self.members.read().iter().filter(|member| !member.is_removed()).cloned().collect()
    }

    /// The memberships on disk, removed ones too.
    pub fn memberships(&self) -> Result<Vec<(CellKeys, Membership)>> {
        self.adopt_sole_cell()?;
        let load = |cell| -> Result<_> {
            Ok(Membership::load(&self.state, cell)?.and_then(|m| Some((m.cell.clone()?, m))))
        };
        self.identity().cells.into_iter().filter_map(|cell| load(cell).transpose()).collect()
    }

    /// A server from before there were databases founds its cell with the id and key that it had.
    fn adopt_sole_cell(&self) -> Result<()> {
        let Some(sole) = self.identity().sole_cell else { return Ok(()) };
        let keys = CellKeys::with(sole.cell, sole.cell_id, sole.handle_key)?;
        self.record(&keys, Membership::generate()?)?;
        Ok(self.change_identity(|identity| identity.sole_cell = None)?)
    }

    /// Records on disk that this server is in a cell.
    pub fn record(&self, cell: &CellKeys, membership: Membership) -> Result<Membership> {
        let membership = Membership { cell: Some(cell.clone()), ..membership };
        membership.save(&self.state, cell.id)?;
        self.confirm(cell.id)?;
        self.change_identity(touch)?;
        Ok(membership)
    }

    /// The second half of [`Node::record`], which a crash may have left undone.
    pub fn confirm(&self, cell: FilesetId) -> Result<()> {
        Ok(self.change_identity(|identity| {
            identity.cells.extend((!identity.cells.contains(&cell)).then_some(cell))
        })?)
    }

    /// Starts acting for a cell. It has no database until one is published.
    pub fn add_member(&self, cell: CellKeys, membership: Membership) -> Result<Arc<Member>> {
        let Membership { server, key, roster, .. } = membership;
        let member = Arc::new(Member::new(server, cell, key, roster, self.wake.clone())?);
        self.hubs.write().insert(member.cell.id, Hub::new(member.clone(), self.running.clone()));
        self.watches
            .write()
            .insert(member.cell.id, Watch::new(member.clone(), self.running.clone()));
        self.members.write().push(member.clone());
        Ok(member)
    }

    pub fn remember_start(
        &self,
        peer_port: u16,
        flags_cell: FilesetId,
    ) -> std::result::Result<(), StateError> {
        self.change_identity(|identity| {
            (identity.peer_port, identity.flags_cell) = (Some(peer_port), Some(flags_cell))
        })
    }

    /// So that the server does not serve the cell after a restart either.
    pub(super) fn record_removal(&self, cell: FilesetId) -> std::result::Result<(), StateError> {
        if let Some(membership) = Membership::load(&self.state, cell)? {
            Membership { removed: true, ..membership }.save(&self.state, cell)?;
        }
        self.members.write().retain(|member| member.cell.id != cell);
        self.change_identity(touch)
    }

    fn change_identity(
        &self,
        change: impl FnOnce(&mut Identity),
    ) -> std::result::Result<(), StateError> {
        let mut identity = self.identity.lock();
        change(&mut identity);
        identity.save(&self.state)
    }
}

fn touch(identity: &mut Identity) {
    identity.cells_changed =
        UnixTime(Timestamp::now().seconds as u64).after(identity.cells_changed);
}
