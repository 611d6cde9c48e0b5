//! Which failures each fileset and service address would survive.

use std::collections::BTreeMap;

use celldb::{Database, Fileset, ServerId, ServiceAddress};
use replication::Servers;

use super::{Look, Reports};
use crate::api::{AddressView, FilesetOutlook, Outlook};

/// The cell's database survives no more, and who serves changes only through that.
const TOLERANCE_MAX: usize = 2;

/// The cell as it is at this moment.
pub(super) struct Situation<'a> {
    database: &'a Database,
    down: Servers,
    voters: Servers,
    /// The servers that answer, and cannot vote since their state disks have failed.
    diskless: Servers,
}

impl Situation<'_> {
    fn has_quorum(&self, lost: &Servers) -> bool {
        (&self.voters - &(lost | &self.diskless)).len() * 2 > self.voters.len()
    }

    /// `goes_on` is given all that are down or lost.
    fn outlook(
        &self,
        involved: impl Iterator<Item = ServerId>,
        goes_on: impl Fn(&Servers) -> bool,
    ) -> Outlook {
        let up = &involved.chain(self.voters.iter().copied()).collect::<Servers>() - &self.down;
        let stops = |lost: &[ServerId]| !goes_on(&self.down.iter().chain(lost).copied().collect());
        let mut needs = Vec::from_iter(
            up.iter().filter(|&&one| stops(&[one])).map(|&it| self.database.server_name(it)),
        );
        needs.sort();
        let pair_stops = up.iter().any(|&one| up.iter().any(|&other| stops(&[one, other])));
        match (stops(&[]), needs.is_empty()) {
            (true, _) => unserved(),
            (false, false) => Outlook {
                is_served: true,
                tolerates: 0,
                summary: format!("stops if {} is lost", needs.join(" or ")),
                needs,
            },
            (false, true) => {
                let tolerates = TOLERANCE_MAX - usize::from(pair_stops);
                let summary = format!(
                    "survives the loss of any {}",
                    if pair_stops { "1 server" } else { "2 servers" }
                );
                Outlook { is_served: true, tolerates, needs, summary }
            }
        }
    }

    pub(super) fn of_fileset(&self, fileset: &Fileset) -> Outlook {
        let Some(view) = fileset.copies.as_ref().map(|it| &it.view) else {
            let offered = Servers::from_iter(fileset.offered().map(|at| at.server));
            return self.outlook(offered.iter().copied(), |lost| !offered.is_subset(lost));
        };
        // A location that is out of the view is not counted on.
        let behind = &view.voters - &view.members;
        let goes_on = |lost: &Servers| {
            view.survives(&(lost | &behind))
                && (view.members.is_disjoint(lost) || self.has_quorum(lost))
        };
        self.outlook(view.servers(), goes_on)
    }

    fn of_address(&self, address: &ServiceAddress, standbys: &[ServerId]) -> Outlook {
        self.outlook(address.circle().into_iter(), |lost| {
            let can_move = self.has_quorum(lost) && standbys.iter().any(|it| !lost.contains(it));
            address.is_majority(|it| !lost.contains(&it))
                && (!lost.contains(&address.holder) || can_move)
        })
    }
}

fn unserved() -> Outlook {
    Outlook {
        is_served: false,
        tolerates: 0,
        needs: Vec::new(),
        summary: "is not being served".into(),
    }
}

impl Look<'_> {
    /// Without reports, by which servers answer their pings.
    pub(super) fn situation(&self, reports: Option<&Reports>) -> Situation<'_> {
        let is_down = |id: &ServerId| {
            reports
                .map_or_else(|| self.cell.member.health(*id).is_silent(), |it| !it.contains_key(id))
        };
        let down = self.database.members().map(|it| it.id).filter(is_down).collect();
        let diskless =
            reports.into_iter().flatten().filter(|(_, it)| it.state_disk_fault.is_some());
        let (diskless, voters) =
            (diskless.map(|(&id, _)| id).collect(), self.cell.consensus.view().voters);
        Situation { database: &self.database, down, voters, diskless }
    }

    /// The worst come first.
    pub(super) fn survival(&self, reports: &Reports) -> Vec<FilesetOutlook> {
        let (situation, mut by_layout, mut by_outlook) =
            (self.situation(Some(reports)), BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        let is_visible = |it: &&Fileset| self.covers(it);
        for fileset in self.database.filesets_by_name().filter(is_visible) {
            let is_broken = |server| {
                reports.get(&server).is_some_and(|it| {
                    it.faults.iter().any(|it| it.is_outage && it.fileset == fileset.id)
                })
            };
            let offered = Vec::from_iter(fileset.offered().map(|at| at.server));
            let view = fileset
                .copies
                .as_ref()
                .map(|it| (&it.view.voters, it.view.witness, &it.view.holders));
            let outlook = match offered.iter().all(|&server| is_broken(server)) {
                true => unserved(),
                false => by_layout
                    .entry((offered, view))
                    .or_insert_with(|| situation.of_fileset(fileset))
                    .clone(),
            };
            by_outlook.entry(outlook).or_default().push(fileset.name.clone());
        }
        by_outlook
            .into_iter()
            .map(|(outlook, filesets)| FilesetOutlook { filesets, outlook })
            .collect()
    }

    pub(super) fn addresses(&self, reports: &Reports) -> Vec<AddressView> {
        let situation = self.situation(Some(reports));
        let view = |address: &ServiceAddress| {
            let report = |server: &ServerId| {
                reports.get(server)?.addresses.iter().find(|it| it.address == address.ip())
            };
            let able = address
                .guardians
                .iter()
                .copied()
                .filter(|it| report(it).is_some_and(|it| it.obstacle.is_none()));
            let (standbys, name) =
                (self.database.heirs(address, able), |id| self.database.server_name(id));
            let is_served = report(&address.holder).is_some_and(|it| it.is_serving);
            AddressView {
                address: address.ip(),
                cidr: address.cidr,
                server: name(address.holder),
                home: name(address.home),
                outlook: if is_served {
                    situation.of_address(address, &standbys)
                } else {
                    unserved()
                },
                standbys: standbys.into_iter().map(name).collect(),
            }
        };
        self.database.addresses.values().map(view).collect()
    }

    /// What keeps addresses from being served or from failing over.
    pub(super) fn address_problems(&self, reports: &Reports, views: &[AddressView]) -> Vec<String> {
        let mut problems = Vec::new();
        for view in views {
            let (address, name) = (view.address, |id: &ServerId| self.database.server_name(*id));
            problems.extend(
                (!view.outlook.is_served)
                    .then(|| format!("{address} is not being served by {}", view.server)),
            );
            let all = reports
                .iter()
                .flat_map(|(id, it)| it.addresses.iter().map(move |report| (id, report)));
            let obstacles = all.filter(|(id, it)| {
                it.address == address && (view.standbys.is_empty() || name(id) == view.home)
            });
            problems.extend(obstacles.filter_map(|(id, it)| {
                Some(format!("{} cannot hold {address}: {}", name(id), it.obstacle.as_ref()?))
            }));
        }
        problems
    }

    /// A server that waits less than another's lease could give a lock away twice.
    pub(super) fn lease_problem(&self, reports: &Reports) -> Option<String> {
        let leases = reports
            .iter()
            .filter_map(|(&id, it)| Some((it.lease_seconds?, self.database.server_name(id))));
        let ((short, one), (long, other)) = leases.clone().min().zip(leases.max())?;
        let is_shared = !self.database.addresses.is_empty()
            || self.database.filesets.values().any(|it| it.copies.is_some());
        (is_shared && short != long).then(|| format!("{one} has a lease of {short} s and {other} of {long} s; restart one with the other's --lease"))
    }
}
