//! Who is busy with what, over the last seconds.

use std::collections::BTreeMap;

use dmserver::{GetRecentLoad, Rate, RecentLoad};

use super::{DETAILS_TIMEOUT, Look};
use crate::api::{LoadEntry, LoadView};

const SHOWN: usize = 100;

/// Sums by name, each with its first detail that says anything.
#[derive(Default)]
struct Sums(BTreeMap<String, (String, Rate)>);

impl Sums {
    fn add(&mut self, name: String, detail: String, rate: Rate) {
        let (known, sum) = self.0.entry(name).or_default();
        if known.is_empty() {
            *known = detail;
        }
        *sum += rate;
    }

    fn busiest(self) -> Vec<LoadEntry> {
        let mut all = Vec::from_iter(self.0);
        all.sort_by(|(_, (_, a)), (_, (_, b))| b.load().total_cmp(&a.load()));
        let round = |value: f64| (value * 10.0).round() / 10.0;
        let entry = |(name, (detail, rate)): (String, (String, Rate))| LoadEntry {
            name,
            detail,
            requests_per_second: round(rate.requests),
            bytes_per_second: rate.bytes.round(),
        };
        all.into_iter().take(SHOWN).map(entry).collect()
    }
}

impl Look<'_> {
    pub(crate) fn load(&self) -> LoadView {
        let own = || self.cell.node.recent_load(&self.cell.member);
        let [mut servers, mut sites, mut filesets, mut clients]: [Sums; 4] = Default::default();
        for (id, load) in self.cell.ask_all(&GetRecentLoad {}, DETAILS_TIMEOUT, own) {
            let site = self.database.servers.get(&id).and_then(|it| it.site.as_ref());
            let mut total = Rate::default();
            for (name, rate) in &load.sites {
                total += *rate;
                sites.add(
                    name.as_ref().map_or("(none)".into(), ToString::to_string),
                    "".into(),
                    *rate,
                );
            }
            let site = site.map(ToString::to_string).unwrap_or_default();
            servers.add(self.database.server_name(id), site, total);
            self.add_filesets(&load, &mut filesets);
            for (address, name, rate) in load.clients {
                let is_one = !address.is_unspecified();
                clients.add(
                    if is_one { address.to_string() } else { "(others)".into() },
                    name,
                    rate,
                );
            }
        }
        let [servers, sites, filesets, clients] =
            [servers, sites, filesets, clients].map(Sums::busiest);
        LoadView { servers, sites, filesets, clients }
    }

    fn add_filesets(&self, load: &RecentLoad, sums: &mut Sums) {
        for (id, rate) in &load.filesets {
            let Some(fileset) = self.database.filesets.get(id) else { continue };
            if self.covers(fileset) {
                let on = fileset.locations.iter().map(|at| self.database.server_name(at.server));
                sums.add(fileset.name.to_string(), Vec::from_iter(on).join(", "), *rate);
            }
        }
    }
}
