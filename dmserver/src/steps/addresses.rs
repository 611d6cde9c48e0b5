//! The steps by which service addresses come and move.

use std::net::IpAddr;
use std::time::Duration;

use celldb::Change;

use super::Worker;

const RECHECK: Duration = Duration::from_millis(100);
const REMAINS: &str = "The cell keeps the address, at another server if one can hold it; see `glamour-admin address list`";

impl Worker {
    pub(super) fn check_address(&self, address: IpAddr, is_new: bool) -> Result<(), String> {
        let hosting = self.node.hosting();
        hosting.check(address).map_err(|cause| format!("cannot hold {address}: {cause}"))?;
        let is_there = |other: &&std::sync::Arc<crate::Member>| {
            other.database().addresses.contains_key(&address)
        };
        match self.node.members().iter().find(is_there) {
            _ if !is_new => self.check_guardians(address),
            Some(other) => Err(format!("{address} belongs to the cell {}", other.cell.name)),
            None => hosting.check_unused(address),
        }
    }

    /// Without them, the last holder may still be answering.
    fn check_guardians(&self, address: IpAddr) -> Result<(), String> {
        let database = self.member.database();
        let Some(record) =
            database.addresses.get(&address).filter(|it| !it.is_majority(|it| self.answers(it)))
        else {
            return Ok(());
        };
        let silent = record
            .guardians
            .iter()
            .filter(|&&it| !self.answers(it))
            .map(|&it| database.server_name(it));
        Err(format!(
            "cannot take {address} without {}; if a server is off for good, `server remove --force` it",
            Vec::from_iter(silent).join(" or ")
        ))
    }

    pub(super) fn await_address(&self, address: IpAddr) -> Result<(), String> {
        let watch = self.node.watch(&self.member).ok_or("it is not in the cell")?;
        let is_ours = || {
            self.member
                .database()
                .addresses
                .get(&address)
                .is_some_and(|it| it.holder == self.member.id)
        };
        while !watch
            .await_serving(address, RECHECK)
            .map_err(|cause| format!("cannot hold {address}: {cause}. {REMAINS}"))?
        {
            if !is_ours() {
                return Err(format!(
                    "{address} has left again; `glamour-admin address list` says where it is"
                ));
            }
            self.pause(Duration::ZERO)?;
        }
        Ok(())
    }

    /// The next thing to do so that no address is on this server, or comes back to it.
    pub(super) fn address_to_shed(
        &self,
        to: Option<celldb::ServerId>,
    ) -> Result<Option<Change>, String> {
        let (me, database) = (self.member.id, self.member.database());
        let Some(own) = database.addresses.values().find(|it| it.holder == me || it.home == me)
        else {
            return Ok(None);
        };
        let (address, elsewhere) = (own.ip(), Some(own.holder).filter(|&holder| holder != me));
        let heir = to.or(elsewhere).or_else(|| self.node.watch(&self.member)?.heir_to(address));
        let heir = heir.and_then(|it| database.servers.get(&it));
        let heir = heir.ok_or_else(|| format!("no other server is known to be able to hold {address}; `address move` or `address remove` it first"))?;
        Ok(Some(Change::MoveAddress { address, to: heir.name.clone() }))
    }
}
