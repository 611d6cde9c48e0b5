//! The cell's policy, and the directories in which `mkdir` makes a fileset.

use celldb::{Goal, Nursery, Policy, Record, Setting, filesets_dir};
use names::{CellPath, Size};

use super::filesets::check_owner;
use super::junctions::touch_layout;
use super::pools::check_pool;
use super::values::{list, number, parse, switch};
use super::{Plan, Result, refuse};

const NURSERIES_MAX: usize = 256;
const MOVES_MAX: u64 = 64;
const KEYS: &str = "placement, balance, goals, window, limit, moves, tolerance, min_load, \
                    half_life, payback, rest and cold_after";

impl Plan<'_> {
    pub(super) fn set_policy(&mut self, settings: &[Setting]) -> Result<()> {
        let mut cell = self.db.cell.clone();
        settings.iter().try_for_each(|setting| set(&mut cell.policy, setting))?;
        self.db.put(Record::Cell(cell));
        Ok(())
    }

    pub(super) fn add_nursery(&mut self, nursery: &Nursery) -> Result<()> {
        let (path, found) = (&nursery.path, self.db.resolve(&nursery.path));
        if found.place.within.is_some() || found.junction.is_some() {
            refuse!(
                "{path} is a fileset, or is in one; choose one of the cell's own directories, or a new path"
            );
        }
        if path.names().first() == Some(&filesets_dir()) {
            refuse!("{path} is the cell's own; choose a path such as /home");
        }
        check_owner(&nursery.creation)?;
        let (mut cell, pool) = (self.db.cell.clone(), &nursery.creation.pool);
        if self.db.members().all(|it| check_pool(it, pool).is_err()) {
            refuse!("no server has a pool {pool}; `glamour-admin pool list` shows them");
        }
        cell.nurseries.retain(|it| it.path != *path);
        if cell.nurseries.len() >= NURSERIES_MAX {
            refuse!("{NURSERIES_MAX} directories are marked, which is the most");
        }
        cell.nurseries.push(nursery.clone());
        self.db.put(Record::Cell(cell));
        touch_layout(&mut self.db, None, self.now);
        Ok(())
    }

    pub(super) fn remove_nursery(&mut self, path: &CellPath) -> Result<()> {
        let mut cell = self.db.cell.clone();
        if cell.nurseries.extract_if(.., |it| it.path == *path).count() == 0 {
            refuse!("{path} is not marked; `glamour-admin autocreate list` shows what is");
        }
        self.db.put(Record::Cell(cell));
        touch_layout(&mut self.db, None, self.now);
        Ok(())
    }
}

/// An empty value brings the default back.
fn set(policy: &mut Policy, setting: &Setting) -> Result<()> {
    let (usual, value) = (Policy::default(), setting.value.as_str());
    macro_rules! set {
        ($field:ident = $new:expr) => {
            policy.$field = if value.is_empty() { usual.$field } else { $new }
        };
    }
    match setting.key.as_str() {
        "placement" => set!(placement = parse(setting, value)?),
        "balance" => set!(balance = switch(setting)?),
        "goals" => set!(
            goals = list::<Goal>(std::slice::from_ref(setting), "goals", &[',', ' '])?
                .into_iter()
                .collect()
        ),
        "window" if value == "always" => policy.window = None,
        "window" => set!(window = Some(parse(setting, value)?)),
        "limit" if value == "none" => policy.limit_bytes_per_second = None,
        "limit" => set!(limit_bytes_per_second = Some(rate(setting)?)),
        "moves" => set!(moves = number(setting, value, 1..=MOVES_MAX)? as u32),
        "tolerance" => {
            set!(tolerance_percent = number(setting, value.trim_end_matches('%'), 1..=100)? as u32)
        }
        "min_load" => set!(min_load = number(setting, value, 1..=1_000_000)?),
        "half_life" => set!(half_life_seconds = seconds(setting)?),
        "payback" => set!(payback_seconds = seconds(setting)?),
        "rest" => set!(rest_seconds = seconds(setting)?),
        "cold_after" => set!(cold_after_seconds = seconds(setting)?),
        key => refuse!("the policy has no setting {key:?}; there are {KEYS}"),
    }
    Ok(())
}

fn rate(setting: &Setting) -> Result<u64> {
    let Size(bytes) = parse(setting, setting.value.trim_end_matches("/s"))?;
    if bytes < MOVES_MAX * 1024 {
        refuse!("limit must be {MOVES_MAX}K a second or more, as in 50M");
    }
    Ok(bytes)
}

fn seconds(setting: &Setting) -> Result<u64> {
    match parse::<humantime::Duration>(setting, &setting.value)?.as_secs() {
        0 => refuse!("{} must be a second or more", setting.key),
        seconds => Ok(seconds),
    }
}
