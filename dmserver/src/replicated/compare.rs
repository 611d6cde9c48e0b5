//! Comparing the locations by the fingerprints of their snapshots, and rejecting one that differs
//! from the majority.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use celldb::ServerId;
use fileset::managed::{Fingerprint, Pace, StorageError};
use fileset::{FilesetId, Result};
use replication::{Epoch, View};

use super::Group;
use super::messages::{GetFingerprints, Reject};
use super::recovery::Failure;
use super::repair::DonorFailure;
use super::request::PATIENCE;
use crate::scrub::Pacer;

/// All of a fileset's metadata is read, perhaps slowly. The call ends sooner if its server falls silent.
const FINGERPRINT_TIMEOUT: Duration = Duration::from_secs(7 * 86_400);

/// One for each snapshot that was asked about, unless the location lacks it.
pub(super) type Fingerprints = std::result::Result<Vec<Option<Fingerprint>>, String>;

/// What a comparison has found out about one location.
pub(crate) enum Finding {
    /// It has left the view, and is being copied again.
    Rejected,
    /// It differs from that one, and no majority agrees with either.
    Disputed(ServerId),
    /// It has the same contents as that one, and less of what `fallocate` has reserved.
    Unreserved(ServerId),
    /// It was not compared, for this reason.
    Skipped(String),
}

/// The snapshot by which the scrub compares the locations' present files.
pub(super) fn scrub_snapshot(fileset: FilesetId) -> FilesetId {
    FilesetId::derive(&[b"scrub", &fileset.0.to_be_bytes()])
}

impl Group {
    /// Costs one pass over the first snapshot's metadata, and what differs from each to the next.
    pub(super) fn fingerprints(&self, wanted: &GetFingerprints) -> Fingerprints {
        drop(self.order.lock());
        let (storage, pacer) = (&self.hub.node().storage, Pacer::new(&self.hub.member));
        let pace = |bytes| match wanted.is_background {
            _ if self.failure().is_some() => ControlFlow::Break(()),
            true => pacer.pace(bytes),
            false => ControlFlow::Continue(()),
        };
        let is_own = |id| storage.origin_of(id) == Some(self.id);
        let (mut all, mut base) = (Vec::new(), None);
        for &id in &wanted.snapshots {
            let found = loop {
                base = base.filter(|&(id, _)| is_own(id));
                match is_own(id).then(|| self.fingerprint(id, base, &pace)) {
                    // It or its base has been destroyed meanwhile.
                    Some(Err(_)) if !is_own(id) || base.is_some_and(|(id, _)| !is_own(id)) => {}
                    Some(Err(error)) => return Err(error.cause.to_string()),
                    Some(Ok(None)) => return Err("it has been interrupted".into()),
                    Some(Ok(found)) => break found,
                    None => break None,
                }
            };
            base = found.map(|sum| (id, sum)).or(base);
            all.push(found);
        }
        Ok(all)
    }

    fn fingerprint(
        &self,
        id: FilesetId,
        base: Option<(FilesetId, Fingerprint)>,
        pace: Pace,
    ) -> std::result::Result<Option<Fingerprint>, StorageError> {
        let storage = &self.hub.node().storage;
        let Some((base, sum)) = base else {
            return storage.fingerprint_paced(id, pace);
        };
        let sum = sum.plus(storage.fingerprint_in_parts(id, Some(base))?);
        Ok(pace(0).is_continue().then_some(sum))
    }

    /// This location's snapshots that the donor has too, with other contents. A copy by delta would
    /// take them for a common base.
    pub(super) fn snapshots_unlike(
        &self,
        donor: ServerId,
    ) -> std::result::Result<Vec<FilesetId>, Failure> {
        let storage = &self.hub.node().storage;
        if storage.snapshots_of(self.id).iter().all(|&id| transfer::is_local(self.id, id)) {
            return Ok(Vec::new());
        }
        let mut snapshots = storage.describe(self.id)?.snapshots;
        snapshots.retain(|&id| !transfer::is_local(self.id, id));
        let wanted = GetFingerprints { snapshots, is_background: false };
        let own = self.fingerprints(&wanted)?;
        let theirs = self.ask(donor, wanted.clone(), FINGERPRINT_TIMEOUT)?;
        let theirs = theirs.map_err(|cause| DonorFailure(cause.to_string()))?;
        let pairs = wanted.snapshots.into_iter().zip(own.into_iter().zip(theirs));
        Ok(pairs
            .filter(|(_, (own, theirs))| theirs.is_some() && own != theirs)
            .map(|it| it.0)
            .collect())
    }

    /// Compares the cell's snapshots of the fileset, and `present`, which the caller has just taken.
    pub(crate) fn compare(
        &self,
        present: FilesetId,
        is_background: bool,
    ) -> Result<Vec<(ServerId, Finding)>> {
        // In this order, so that each member has every snapshot that is asked about.
        let snapshots = [self.named_snapshots(), vec![present]].concat();
        self.catch_up()?;
        let (view, wanted) = (self.view(), GetFingerprints { snapshots, is_background });
        let of = |server: ServerId| match server {
            _ if !view.members.contains(&server) => Err("it is not in the view".into()),
            _ if server == self.me => self.fingerprints(&wanted),
            _ => self
                .ask(server, wanted.clone(), FINGERPRINT_TIMEOUT)
                .map_err(|it| it.to_string())?,
        };
        let answers = Vec::from_iter(view.locations.iter().map(|&server| (server, of(server))));
        // A snapshot that is being destroyed may be at some locations only.
        self.hub.reporter().catch_up(&self.hub.member).map_err(|_| fileset::Error::Busy)?;
        let named = self.named_snapshots();
        let (mut findings, mut compared, mut presents) = (Vec::new(), Vec::new(), Vec::new());
        for (server, answer) in answers {
            match answer {
                Ok(prints) if prints.last().is_some_and(Option::is_some) => {
                    presents.extend(prints.last().and_then(|&print| Some((server, print?))));
                    let prints = wanted.snapshots.iter().zip(prints);
                    let lasting = prints.filter(|(id, _)| **id == present || named.contains(id));
                    compared.push((
                        server,
                        Vec::from_iter(lasting.map(|(_, print)| print.map(|it| it.contents))),
                    ));
                }
                Ok(_) => {
                    findings.push((server, Finding::Skipped("it has been interrupted".into())))
                }
                Err(cause) => findings.push((server, Finding::Skipped(cause))),
            }
        }
        findings.extend(self.judge(&view, &compared));
        findings.extend(compare_reservations(&presents));
        Ok(findings)
    }

    fn named_snapshots(&self) -> Vec<FilesetId> {
        let database = self.hub.member.database();
        let record = database.filesets.get(&self.id);
        record.into_iter().flat_map(|it| &it.managed.snapshots).map(|it| it.id).collect()
    }

    fn judge<T: PartialEq>(
        &self,
        view: &View,
        compared: &[(ServerId, T)],
    ) -> Vec<(ServerId, Finding)> {
        let votes = |own: &T| compared.iter().filter(|(_, other)| other == own).count();
        let Some((first, usual)) = compared.iter().max_by_key(|(_, own)| votes(own)) else {
            return Vec::new();
        };
        let has_majority = votes(usual) * 2 > view.voters.len();
        let finding = |server: ServerId| {
            let rejected = match server {
                _ if !has_majority => return Finding::Disputed(*first),
                _ if server == self.me => self.reject_in(view.epoch),
                _ => self
                    .ask(server, Reject(view.epoch), PATIENCE)
                    .map_err(|it| it.to_string())
                    .flatten(),
            };
            rejected.map_or_else(Finding::Skipped, |()| Finding::Rejected)
        };
        compared.iter().filter(|(_, own)| own != usual).map(|it| (it.0, finding(it.0))).collect()
    }

    /// The majority that it differs from must still be in the view.
    pub(super) fn reject_in(&self, epoch: Epoch) -> std::result::Result<(), String> {
        if self.view().epoch != epoch {
            return Err("it seems to differ, but the view has changed meanwhile".into());
        }
        self.reject_copy().map_err(|cause| format!("it differs, and cannot be replaced: {cause}"))
    }

    /// Whether it falls to this location to compare them all for the scrub.
    pub(crate) fn leads_comparisons(&self) -> bool {
        self.view().current().next() == Some(self.me)
    }

    pub(crate) fn compare_for_scrub(&self) -> Result<Vec<(ServerId, Finding)>> {
        let snapshot = scrub_snapshot(self.id);
        self.chores.is_comparing.store(true, SeqCst);
        let taken = self.forget_scrub_snapshot().and_then(|()| self.snapshot(snapshot));
        let findings = taken.and_then(|()| self.compare(snapshot, true));
        // If this fails, the upkeep does it later.
        self.forget_scrub_snapshot().ok();
        self.chores.is_comparing.store(false, SeqCst);
        findings
    }

    pub(super) fn forget_abandoned_comparison(&self) -> std::result::Result<(), Failure> {
        if self.leads_comparisons() && !self.chores.is_comparing.load(SeqCst) {
            self.forget_scrub_snapshot()?;
        }
        Ok(())
    }

    fn forget_scrub_snapshot(&self) -> Result<()> {
        let snapshot = scrub_snapshot(self.id);
        let is_taken = self.core.lock().summary.ledger.snapshots.iter().any(|it| it.0 == snapshot);
        if is_taken { self.forget_snapshot(snapshot) } else { Ok(()) }
    }
}

/// No majority counts here: copies that were made before transfers carried reservations all lack them.
fn compare_reservations(prints: &[(ServerId, Fingerprint)]) -> Vec<(ServerId, Finding)> {
    let Some(&(fullest, most)) = prints.iter().max_by_key(|(_, print)| print.reserved_bytes) else {
        return Vec::new();
    };
    let lacking = prints.iter().filter(|(_, it)| it.contents == most.contents && *it != most);
    lacking.map(|&(server, _)| (server, Finding::Unreserved(fullest))).collect()
}

impl Finding {
    /// For the operator, about the location on `server`.
    pub(crate) fn describe(&self, server: ServerId, database: &celldb::Database) -> String {
        let name = database.server_name(server);
        match self {
            Self::Rejected => format!(
                "its location on {name} differed from the majority, and is being copied again; what it had is kept in a snapshot"
            ),
            Self::Disputed(other) => format!(
                "its locations on {} and {name} differ, and no majority agrees with either; `unplace` the wrong one and `place` it again",
                database.server_name(*other)
            ),
            Self::Unreserved(other) => format!(
                "its location on {name} lacks room that `fallocate` has reserved on {}; run `fallocate` on those files again",
                database.server_name(*other)
            ),
            Self::Skipped(cause) => format!("its location on {name} was not compared: {cause}"),
        }
    }
}
