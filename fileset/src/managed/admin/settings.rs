//! A fileset's quota and placement rules, and its description.

use super::error::{Doing, Done, Outcome};
use super::filesets::fileset;
use super::{Storage, StorageError, refuse};
use crate::FilesetId;
use crate::managed::family::reshape::Reshape;
use crate::managed::family::view::Rows;
use crate::managed::format::catalog::{Catalog, PlacementRule};

const RULES_MAX: usize = 64;
const PATTERN_BYTES_MAX: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub pool: String,
    /// What counts against the quota: all that it can see, whether shared or not.
    pub used_bytes: u64,
    pub objects: u64,
    /// The room in the pools that it takes together with all that shares its files.
    pub family_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub rules: Vec<PlacementRule>,
    /// Oldest first.
    pub snapshots: Vec<FilesetId>,
    pub promoted_from: Option<FilesetId>,
    pub is_importing: bool,
}

impl Storage {
    /// A quota below what is used only stops growth.
    pub fn set_quota(&self, id: FilesetId, quota_bytes: Option<u64>) -> Done {
        let set =
            |it: &mut Reshape| fileset(&mut it.catalog, id).map(|it| it.quota_bytes = quota_bytes);
        let set = self.registry.administer(id, |family| family.reshape(set));
        set.doing(|| format!("set the quota of fileset {id}"))
    }

    pub fn set_placement(&self, id: FilesetId, rules: &[PlacementRule]) -> Done {
        let _pools = self.registry.pool_use.read();
        let set = self.check_rules(rules).and_then(|()| {
            self.registry.administer(id, |family| {
                family.reshape(|it| set_rules(&mut it.catalog, id, rules, &family.home.name))
            })
        });
        set.doing(|| format!("set the placement of fileset {id}"))
    }

    fn check_rules(&self, rules: &[PlacementRule]) -> Outcome {
        if rules.len() > RULES_MAX {
            return refuse(format!("a fileset can have {RULES_MAX} rules at most"));
        }
        rules.iter().try_for_each(|rule| match rule {
            PlacementRule::Named { pattern, .. }
                if !(1..=PATTERN_BYTES_MAX).contains(&pattern.len()) || pattern.contains('/') =>
            {
                refuse(format!("the pattern {pattern:?} is not one for a name"))
            }
            _ => self.pool(rule.pool()).map(drop),
        })
    }

    pub fn describe(&self, id: FilesetId) -> Result<Description, StorageError> {
        let described = self.registry.find(id).and_then(|store| {
            let family = store.slot.family()?;
            let family_bytes = family.stored_bytes()?;
            Ok(family.read(store.entrance(), |view| {
                let (totals, member) = (view.totals()?, &view.lens.member);
                Ok(Description {
                    pool: family.home.name.clone(),
                    used_bytes: totals.used_bytes,
                    objects: totals.objects,
                    family_bytes,
                    quota_bytes: member.quota_bytes,
                    rules: member.rules.clone(),
                    snapshots: view.shape.catalog.snapshots_of(id),
                    promoted_from: member.promoted_from,
                    is_importing: member.importing,
                })
            })?)
        });
        described.doing(|| format!("describe fileset {id}"))
    }
}

fn set_rules(catalog: &mut Catalog, id: FilesetId, rules: &[PlacementRule], home: &str) -> Outcome {
    for pool in rules.iter().map(PlacementRule::pool).filter(|pool| *pool != home) {
        if !catalog.pools.iter().any(|known| known == pool) {
            catalog.pools.push(pool.into());
        }
    }
    if catalog.pools.len() > usize::from(u8::MAX) {
        return refuse("it has used too many pools");
    }
    fileset(catalog, id)?.rules = rules.into();
    Ok(())
}
