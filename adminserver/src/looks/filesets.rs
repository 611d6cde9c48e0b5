//! The cell's filesets and junctions.

use std::collections::HashMap;

use celldb::{Fileset, Junction, Location, Resolved, Schedule, Snapshot, Target};
use dmserver::GetDetails;
use fileset::FilesetId;
use locate::Reference;
use names::{CellPath, Label};

use super::{Look, Reports, copies};
use crate::api::{
    FilesetKind, FilesetView, JunctionView, LocationState, LocationView, ReleaseView, ScheduleView,
    SnapshotView, Whereabouts,
};
use crate::decide::{covers_path, no_such_fileset};

/// By their sources.
type Replicas = HashMap<FilesetId, Vec<Label>>;

impl Look<'_> {
    /// A confined administrator sees what shows in their subtree, and what is kept for it.
    fn may_see_fileset(&self, fileset: &Fileset) -> bool {
        let authority = &self.operator.authority;
        self.covers(fileset)
            || self
                .database
                .paths_of(fileset.id)
                .iter()
                .flatten()
                .any(|path| covers_path(authority, path))
    }

    pub(crate) fn list(&self) -> Vec<FilesetView> {
        let (reports, replicas) = (self.reports(), self.replicas());
        let filesets =
            self.database.filesets_by_name().filter(|fileset| self.may_see_fileset(fileset));
        let external =
            self.database.junctions.values().filter_map(|junction| self.external_view(junction));
        filesets
            .map(|fileset| self.fileset_view(fileset, &reports, &replicas))
            .chain(external)
            .collect()
    }

    pub(crate) fn show(&self, name: &Label) -> Result<FilesetView, String> {
        let fileset =
            self.database.fileset_named(name).filter(|fileset| self.may_see_fileset(fileset));
        let fileset = fileset.ok_or_else(|| no_such_fileset(name))?;
        Ok(self.fileset_view(
            fileset,
            &self.reports_with(GetDetails { with_clients: false, usage_of: Some(fileset.id) }),
            &self.replicas(),
        ))
    }

    pub(crate) fn schedules(&self) -> Vec<ScheduleView> {
        let view = |fileset: &Fileset, schedule: &Schedule| ScheduleView {
            fileset: fileset.name.clone(),
            name: schedule.name.clone(),
            every_seconds: schedule.every_seconds,
            keep: schedule.keep,
            inherited_from: self.schedules_from(fileset),
            snapshots: fileset
                .managed
                .snapshots
                .iter()
                .filter(|taken| taken.schedule.as_ref() == Some(&schedule.name))
                .count(),
        };
        let filesets =
            self.database.filesets_by_name().filter(|fileset| self.may_see_fileset(fileset));
        filesets
            .flat_map(|fileset| {
                let schedules = self.database.schedules_of(fileset).into_iter();
                schedules.map(move |schedule| view(fileset, &schedule))
            })
            .collect()
    }

    /// `None` unless the fileset inherits a schedule.
    fn schedules_from(&self, fileset: &Fileset) -> Option<Label> {
        let source = self.database.schedule_source(fileset);
        let inherits = source.id != fileset.id && !self.database.schedules_of(fileset).is_empty();
        inherits.then(|| source.name.clone())
    }

    fn replicas(&self) -> Replicas {
        let mut replicas = Replicas::new();
        for fileset in self.database.filesets_by_name() {
            if let Some(replica) =
                fileset.replica.as_ref().filter(|_| self.may_see_fileset(fileset))
            {
                replicas.entry(replica.of).or_default().push(fileset.name.clone());
            }
        }
        replicas
    }

    fn fileset_view(
        &self,
        fileset: &Fileset,
        reports: &Reports,
        replicas: &Replicas,
    ) -> FilesetView {
        let junction_view = |j: &Junction| JunctionView {
            path: j.place.path.clone(),
            target: self.database.target_name(&j.target),
        };
        let snapshot_view = |(s, only_on): (&Snapshot, Option<_>)| SnapshotView {
            only_on: only_on.map(|server| self.database.server_name(server)),
            name: s.name.clone(),
            taken: s.taken.0,
            schedule: s.schedule.clone(),
            lacks: s.lacks.clone(),
        };
        let usage = fileset
            .offered()
            .chain(&fileset.locations)
            .find_map(|location| reports.get(&location.server)?.usage);
        let name_of = |id| self.database.filesets.get(&id).map(|source| source.name.clone());
        FilesetView {
            name: fileset.name.to_string(),
            kind: kind(fileset),
            paths: self.database.paths_of(fileset.id).unwrap_or_default(),
            locations: fileset
                .locations
                .iter()
                .map(|location| self.location_view(fileset, location, reports))
                .collect(),
            allow: self.database.allow_of(fileset).iter().map(ToString::to_string).collect(),
            allow_from: fileset.allow_from.and_then(name_of),
            uid_map: self.database.ids_of(fileset).users.to_string(),
            gid_map: self.database.ids_of(fileset).groups.to_string(),
            maps_from: fileset.ids_from.and_then(name_of),
            junctions: self.database.junctions_in(Some(fileset.id)).map(junction_view).collect(),
            redirect: self.database.redirect_of(fileset),
            release: fileset.replica.as_ref().map(|replica| ReleaseView {
                source: self.database.filesets.get(&replica.of).map(|source| source.name.clone()),
                number: replica.release.number,
                taken: replica.release.taken.0,
            }),
            replicas: replicas.get(&fileset.id).cloned().unwrap_or_default(),
            quota_bytes: fileset.managed.quota_bytes,
            used_bytes: usage.map(|usage| usage.used_bytes),
            objects: usage.map(|usage| usage.objects),
            placement: fileset.managed.placement.clone(),
            snapshots: fileset.managed.all_snapshots().map(snapshot_view).collect(),
            schedules_from: self.schedules_from(fileset),
            pinned: fileset.wishes.is_pinned,
            wanted_locations: fileset.wishes.locations,
            origin: fileset.managed.origin.clone(),
            consistency: (kind(fileset) == FilesetKind::Managed).then_some(fileset.consistency),
            view: fileset.copies.as_ref().map(|it| {
                copies::membership(
                    &self.database,
                    &it.view,
                    self.situation(None).of_fileset(fileset),
                )
            }),
        }
    }

    fn location_view(
        &self,
        fileset: &Fileset,
        location: &Location,
        reports: &Reports,
    ) -> LocationView {
        let report = reports.get(&location.server);
        let faults = report
            .into_iter()
            .flat_map(|report| &report.faults)
            .filter(|fault| fault.fileset == fileset.id);
        let (fault, health) =
            (faults.max_by_key(|fault| fault.is_outage), self.cell.member.health(location.server));
        LocationView {
            server: self.database.server_name(location.server),
            state: match report {
                Some(_) if fault.is_some_and(|fault| fault.is_outage) => LocationState::Failed,
                Some(_) if !fileset.is_up_to_date(location) => LocationState::Behind,
                Some(report) if report.waiting.contains(&fileset.id) => LocationState::Waiting,
                Some(_) => LocationState::Serving,
                None if health.is_silent() && !health.is_down => LocationState::Unknown,
                None => LocationState::Down,
            },
            directory: location.backing.directory().map(|directory| directory.path.clone()),
            pool: location.pool().cloned(),
            problem: fault.map(|fault| fault.cause.clone()),
            lag: copies::lag(reports, fileset, location.server),
            scrub: report.and_then(|report| report.scrub.clone()),
        }
    }

    /// Without locations: looking each one up could take long.
    fn external_view(&self, junction: &Junction) -> Option<FilesetView> {
        let Target::External(reference) = &junction.target else { return None };
        let paths = self.database.paths_to(&junction.place).filter(|paths| !paths.is_empty());
        let paths = paths.unwrap_or_else(|| vec![self.database.path_to(&junction.place)]);
        let is_visible = paths.iter().any(|path| covers_path(&self.operator.authority, path));
        is_visible.then_some(FilesetView {
            name: reference.to_string(),
            paths,
            ..FilesetView::default()
        })
    }

    pub(crate) fn whereis(&self, path: CellPath) -> Result<Whereabouts, String> {
        if let Some(subtree) =
            self.operator.authority.subtree.as_ref().filter(|subtree| !path.starts_with(subtree))
        {
            return Err(format!("your credential is confined to {subtree}"));
        }
        let Resolved { place, junction, beyond } = self.database.resolve(&path);
        let (fileset, inner_path) = match (junction.map(|junction| &junction.target), place.within)
        {
            (Some(Target::External(reference)), _) => {
                return self.whereis_external(path, reference, beyond);
            }
            (Some(Target::Fileset(id)), _) => (*id, beyond),
            (None, Some(id)) => (id, place.path),
            (None, None) => return self.whereis_own(path, &place),
        };
        let view =
            self.fileset_view(&self.database.filesets[&fileset], &self.reports(), &Replicas::new());
        Ok(Whereabouts {
            path,
            kind: view.kind,
            fileset: Some(view.name),
            inner_path,
            locations: view.locations,
        })
    }

    fn whereis_external(
        &self,
        path: CellPath,
        reference: &Reference,
        inner_path: CellPath,
    ) -> Result<Whereabouts, String> {
        let targets = self
            .cell
            .node
            .locator()
            .locate(reference)
            .map_err(|cause| format!("{path} is behind {reference}: {cause}"))?;
        let locations = targets.into_iter().map(|target| LocationView {
            scrub: None,
            server: target.host.to_string(),
            state: LocationState::Unknown,
            directory: Some(target.path.to_string().into()),
            pool: None,
            problem: None,
            lag: None,
        });
        Ok(Whereabouts {
            path,
            kind: FilesetKind::External,
            fileset: Some(reference.to_string()),
            inner_path,
            locations: locations.collect(),
        })
    }

    fn whereis_own(&self, path: CellPath, place: &celldb::Place) -> Result<Whereabouts, String> {
        let is_built_in = path.names().is_empty()
            || path.names() == [celldb::filesets_dir()]
            || self.database.cell.nurseries.iter().any(|it| it.path.starts_with(&path));
        if !is_built_in && self.database.junctions_under(place).next().is_none() {
            return Err(format!(
                "there is nothing at {path}; paths start inside the cell, and `glamour-admin list` shows them"
            ));
        }
        Ok(Whereabouts {
            inner_path: path.clone(),
            path,
            kind: FilesetKind::Namespace,
            fileset: None,
            locations: Vec::new(),
        })
    }
}

fn kind(fileset: &Fileset) -> FilesetKind {
    if fileset.locations.is_empty() {
        FilesetKind::Lost
    } else if fileset.replica.is_some() {
        FilesetKind::Replica
    } else {
        fileset.pool().map_or(FilesetKind::InPlace, |_| FilesetKind::Managed)
    }
}
