//! The scrub: each server reads its managed filesets again, slowly and one at a time, so that damage
//! is found while other copies can still mend it.
//!
//! A pass verifies the checksums of a location, and mends its blocks from the other locations. The
//! first location of a view then compares them all.

mod pacer;
mod results;

use std::time::Duration;

use celldb::{Fileset, UnixTime};
use fileset::managed::Scrubbed;

pub(crate) use self::pacer::Pacer;
pub(crate) use self::results::ScrubResults;
pub use self::results::{ScrubResult, ScrubTotals};
use crate::replicated::{Finding, Group};
use crate::{Member, Node};

/// Between two looks for filesets that are due.
pub(crate) const INTERVAL: Duration = Duration::from_secs(2);

impl Node {
    /// Makes a pass over each fileset that is due.
    pub(crate) fn scrub(&self) {
        let members = self.members();
        for member in &members {
            let database = member.database();
            if database.cell.scrub.bytes_per_second.is_none() {
                continue;
            }
            let managed = database.filesets_on(member.id).filter(|it| it.pool().is_some());
            for id in self.scrubs.due(managed.map(|it| it.id), database.cell.scrub) {
                let record = member.database().filesets.get(&id).cloned();
                match record.and_then(|record| self.scrub_fileset(member, &record)) {
                    Some((result, is_conclusive)) => self.scrubs.record(id, result, is_conclusive),
                    None => self.scrubs.postpone(id),
                }
                self.scrubs.save_if_due(&self.state);
            }
        }
        let databases = Vec::from_iter(members.iter().map(|it| (it.id, it.database())));
        self.scrubs.retain(|id| {
            databases.iter().any(|(me, database)| {
                database.filesets.get(&id).is_some_and(|it| it.location_on(*me).is_some())
            })
        });
        self.scrubs.save_if_due(&self.state);
    }

    /// `None` if the pass could not be made now. Otherwise also says whether it has covered everything.
    fn scrub_fileset(&self, member: &Member, record: &Fileset) -> Option<(ScrubResult, bool)> {
        let (group, pacer) = (self.group(member, record.id), Pacer::new(member));
        if record.copies.is_some() && !group.as_ref()?.is_serving() {
            return None;
        }
        let scrubbed = self.storage.scrub(record.id, &|bytes| pacer.pace(bytes));
        let scrubbed = scrubbed.inspect_err(|cause| tracing::debug!("{cause}")).ok()?;
        let Scrubbed { verified_bytes, damaged, is_metadata_damaged, is_complete } = scrubbed;
        if !is_complete && !is_metadata_damaged && damaged.is_empty() {
            return None;
        }
        let mended = Vec::from_iter(damaged.iter().map(|place| self.mend(member, place)));
        let (name, mut problems) = (&record.name, Vec::new());
        if mended.contains(&0) {
            problems.push(format!(
                "it has damaged blocks that no other copy could mend; `glamour-admin check {name}` names the files"
            ));
        }
        let is_compared = group
            .filter(|_| !is_metadata_damaged)
            .is_none_or(|group| scrub_replicated(member, &group, &pacer, &mut problems));
        problems.iter().for_each(|problem| tracing::error!("the scrub of {name}: {problem}"));
        let mended_blocks = mended.iter().sum::<usize>() as u64;
        let result =
            ScrubResult { finished: UnixTime::now(), verified_bytes, mended_blocks, problems };
        Some((result, is_complete && is_compared))
    }
}

/// Verifies the journal and compares the locations. Returns whether nothing was left out.
fn scrub_replicated(
    member: &Member,
    group: &Group,
    pacer: &Pacer,
    problems: &mut Vec<String>,
) -> bool {
    let is_verified = group.verify_journal(|bytes| _ = pacer.pace(bytes)).is_ok();
    if !group.leads_comparisons() {
        return is_verified;
    }
    let Ok(findings) = group.compare_for_scrub() else { return false };
    let database = member.database();
    for (server, finding) in &findings {
        match finding {
            Finding::Disputed(_) | Finding::Unreserved(_) => {
                problems.push(finding.describe(*server, &database))
            }
            Finding::Rejected => {
                tracing::error!("the scrub: {}", finding.describe(*server, &database))
            }
            Finding::Skipped(_) => {}
        }
    }
    is_verified && findings.is_empty()
}
