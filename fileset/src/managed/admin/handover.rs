//! Passing a family to another server that has the same pool, without copying it.
//!
//! The source offers, the destination looks for the offer's token, the source relinquishes, and
//! one of the two claims. In between the family is nobody's, so no crash gives it two owners.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::error::{Doing, Outcome};
use super::filesets::fileset;
use super::{Storage, StorageError, refuse};
use crate::FilesetId;
use crate::managed::disk::lock::Lock;
use crate::managed::disk::pool::{FamilyId, Pool};
use crate::managed::disk::{counts, step, sync_dir};
use crate::managed::family::owner::{self, Ownership};
use crate::managed::family::slot::{Slot, random};
use crate::managed::family::{Family, read_roster};
use crate::managed::format::blocks::PoolIndex;

/// One fileset's files, as offered to the servers that share its pool. A later offer voids it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    fileset: FilesetId,
    /// The offering server's name for the pool.
    pool: String,
    family: u64,
    token: u64,
}

impl Offer {
    fn family(&self) -> FamilyId {
        FamilyId(self.family)
    }

    fn record(&self, owner: Option<u64>) -> Ownership {
        Ownership { owner, token: Some(self.token) }
    }
}

impl Storage {
    /// `None` if the fileset must be copied: it is kept with another, or uses a second pool.
    /// Each call leaves a new token with the files, which no earlier copy of the disk has.
    pub fn offer(&self, id: FilesetId) -> Result<Option<Offer>, StorageError> {
        let offered = self.registry.find(id).and_then(|store| self.offer_in(&store.slot, id));
        offered.doing(|| format!("offer fileset {id}"))
    }

    fn offer_in(&self, slot: &Arc<Slot>, id: FilesetId) -> Outcome<Option<Offer>> {
        let _admin = slot.admin.lock();
        let family = slot.family()?;
        fileset(&mut family.shape().catalog.clone(), id)?;
        // Deleted blocks leave the other pools, and less is left to write while clients wait.
        family.flush(&family.keeper.lock())?;
        if !is_self_contained(&family, id)? {
            return Ok(None);
        }
        let pool = slot.home.name.clone();
        let offer = Offer { fileset: id, pool, family: slot.id.0, token: random()? };
        offer.record(Some(self.owner())).write(&family.dir)?;
        Ok(Some(offer))
    }

    /// The name of the pool in which the offer's token is seen.
    pub fn sees(&self, offer: &Offer) -> Option<String> {
        let has_token = |dir: &Path| {
            Ownership::read(dir).ok().flatten().is_some_and(|it| it.token == Some(offer.token))
        };
        let mut pools = self.attached_pools().into_iter();
        pools.find(|pool| has_token(&pool.family_dir(offer.family()))).map(|it| it.name.clone())
    }

    /// Writes the family out, makes it nobody's and forgets it. The stores that were handed out
    /// give [`Error::Busy`](crate::Error::Busy) for good, even if it is claimed back.
    pub fn relinquish(&self, offer: &Offer) -> Result<(), StorageError> {
        let (_pools, _id) = (self.registry.pool_use.read(), self.registry.claim(offer.fileset));
        let relinquished = match self.registry.slot(offer.family()) {
            Some(slot) => self.give_up(&slot, offer),
            None => self.confirm_given_up(offer),
        };
        relinquished.doing(|| format!("relinquish fileset {}", offer.fileset))
    }

    fn give_up(&self, slot: &Arc<Slot>, offer: &Offer) -> Outcome {
        let _admin = slot.admin.lock();
        let dir = slot.home.family_dir(slot.id);
        if Ownership::read(&dir)?.is_some_and(|record| record.owner != Some(self.owner())) {
            // An earlier attempt failed after it had replaced the record.
            sync_dir(&dir)?;
            slot.withhold(true);
        } else {
            self.check_offer(&dir, offer)?;
            if !is_self_contained(&*slot.family()?, offer.fileset)? {
                return refuse("it is now kept with another fileset, or uses a second pool");
            }
            slot.withhold(true);
            self.disown(slot, offer).inspect_err(|_| slot.withhold(false))?;
        }
        self.registry.forget(slot);
        Ok(())
    }

    fn check_offer(&self, dir: &Path, offer: &Offer) -> Outcome {
        let is_current = Ownership::read(dir)? == Some(offer.record(Some(self.owner())));
        if is_current { Ok(()) } else { refuse("the offer is no longer the current one") }
    }

    fn disown(&self, slot: &Slot, offer: &Offer) -> Outcome {
        slot.close()?;
        step("closed for a hand-over");
        let _lock = owner::lock_as(self.owner(), &slot.home, slot.id)?;
        Ok(offer.record(None).write(&slot.home.family_dir(slot.id))?)
    }

    /// Not being served is no proof: the family may be damaged, or its pool not yet added.
    fn confirm_given_up(&self, offer: &Offer) -> Outcome {
        let mut is_seen = false;
        for pool in self.attached_pools() {
            let dir = pool.family_dir(offer.family());
            let Some(record) = Ownership::read(&dir)? else { continue };
            if record.owner == Some(self.owner()) {
                return refuse(format!("{} is this server's, and is not served", dir.display()));
            }
            // The server may have been killed between replacing the record and syncing it.
            sync_dir(&dir)?;
            is_seen = true;
        }
        if is_seen { Ok(()) } else { self.pool(&offer.pool).map(drop) }
    }

    /// Takes a family that was relinquished under this offer, or is this server's already. Its
    /// nameless files are kept for [`Config::reclaim_time`](super::Config::reclaim_time) from now.
    pub fn claim(&self, pool: &str, offer: &Offer) -> Result<(), StorageError> {
        let (_pools, _id) = (self.registry.pool_use.read(), self.registry.claim(offer.fileset));
        let claimed = self.pool(pool).and_then(|pool| self.claim_in(&pool, offer));
        claimed.doing(|| format!("claim fileset {}", offer.fileset))
    }

    fn claim_in(&self, pool: &Arc<Pool>, offer: &Offer) -> Outcome {
        if let Some(slot) = self.registry.slot(offer.family()) {
            if slot.home.name != pool.name {
                return refuse(format!("this server holds it in pool {:?}", slot.home.name));
            }
            self.take(pool, offer)?;
            slot.retained.expect_reclaims();
            return Ok(());
        }
        // Refused before it is taken, so that the source can still have it back.
        let listed = read_roster(&pool.family_dir(offer.family())).unwrap_or_default().members;
        let others = listed.iter().map(|it| it.id).filter(|id| *id != offer.fileset);
        self.check_not_held(others.chain([offer.fileset]))?;
        self.take(pool, offer)?;
        let (slot, roster) = self.identify(pool, offer.family())?;
        slot.retained.expect_reclaims();
        self.registry.record(&slot, roster);
        Ok(())
    }

    fn take(&self, pool: &Pool, offer: &Offer) -> Outcome {
        let dir = pool.family_dir(offer.family());
        if self.is_taken(&dir, offer)? {
            return Ok(sync_dir(&dir)?);
        }
        pool.dig_deep()?;
        let _lock = Lock::take(&dir)?;
        // Another server may have come first.
        self.is_taken(&dir, offer)?;
        Ok(offer.record(Some(self.owner())).write(&dir)?)
    }

    /// Whether the family is this server's already. Fails unless it is, or may become so.
    fn is_taken(&self, dir: &Path, offer: &Offer) -> Outcome<bool> {
        match Ownership::read(dir)? {
            Some(record) if record.owner == Some(self.owner()) => Ok(true),
            Some(record) if record == offer.record(None) => Ok(false),
            Some(Ownership { owner: Some(_), .. }) => refuse("it belongs to another server"),
            _ => refuse(format!("{} was not relinquished under this offer", dir.display())),
        }
    }
}

/// Whether the family is only this fileset with its snapshots, and is and stays in its home pool.
fn is_self_contained(family: &Family, id: FilesetId) -> crate::Result<bool> {
    let catalog = &family.shape().catalog;
    let is_alone = catalog.members.iter().all(|(own, it)| it.snapshot_of.unwrap_or(*own) == id);
    let stays_home = catalog.roster().pools.iter().all(|pool| !catalog.pools.contains(pool));
    Ok(is_alone && stays_home && !has_blocks_elsewhere(family, catalog.pools.len() as u8)?)
}

/// The files tell of blocks that are not counted yet, and the counts of pools that are missing.
fn has_blocks_elsewhere(family: &Family, other_pools: u8) -> crate::Result<bool> {
    for pool in (1..=other_pools).map(PoolIndex) {
        if counts::first_unused(&family.keeper.lock().connection, pool)? != pool.addresses().start {
            return Ok(true);
        }
    }
    Ok(family.segments.list()?.iter().any(|segment| segment.pool() != PoolIndex::HOME))
}
