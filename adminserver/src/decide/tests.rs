use celldb::{Authority, Database, Directory, Endpoints, JobId, RequestId, Target, Verdict, Write};
use names::CellPath;
use peer::Fingerprint;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const NOW: UnixTime = UnixTime(1000);

struct Model {
    database: Database,
    requests: u128,
}

impl Model {
    fn new() -> Self {
        let endpoints = Endpoints {
            peer: "::1".parse().unwrap(),
            advertise: "::1".parse().unwrap(),
            nfs_port: 2049,
        };
        let server =
            Server::new(ServerId(1), "a".parse().unwrap(), Fingerprint::of(b""), endpoints).into();
        let mut model = Self { database: Database::default(), requests: 0 };
        model.submit(Change::Found { server, allow: Vec::new() }).unwrap();
        model
    }

    fn proposal(&self, change: Change) -> Proposal {
        Proposal {
            reason: None,
            request: RequestId(self.requests.to_be_bytes()),
            change,
            by: "test".into(),
            authority: Authority::default(),
        }
    }

    /// Through JSON, as writes travel.
    fn apply(&mut self, writes: &[Write]) {
        let writes: Vec<Write> =
            serde_json::from_str(&serde_json::to_string(writes).unwrap()).unwrap();
        writes.into_iter().for_each(|write| self.database.apply(write));
    }

    fn submit(&mut self, change: Change) -> std::result::Result<JobId, String> {
        self.requests += 1;
        let (job, writes) = submit(&self.database, self.proposal(change), NOW)?;
        self.apply(&writes);
        Ok(job)
    }

    /// Does the step that a job waits for, as a server with nothing in the way would.
    fn work_on(&mut self, job: JobId) {
        let Some(step) = self.database.jobs[&job].pending.first().cloned() else { return };
        let outcome = match &step.action {
            Action::InspectExport(path) => {
                Outcome::Directory(Directory { top: "/".into(), path: path.clone() })
            }
            _ => Outcome::Done,
        };
        self.apply(&report(&self.database, job, step, outcome, NOW));
    }

    fn check(&self) {
        let db = &self.database;
        for junction in db.junctions.values() {
            assert_eq!(
                db.junctions_under(&junction.place).count(),
                1,
                "one junction hides another"
            );
            assert!(junction.place.within.is_none_or(|id| db.filesets.contains_key(&id)));
            assert_eq!(db.resolve(&db.path_to(&junction.place)).junction, Some(junction));
            if let Target::Fileset(id) = junction.target {
                assert!(
                    db.filesets.contains_key(&id)
                        && db.mounts_of(id).any(|place| *place == junction.place)
                );
                assert!(
                    junction.place.within.is_none_or(|within| !db.encloses(id, within)),
                    "a cycle"
                );
            }
        }
        for fileset in db.filesets.values() {
            assert_eq!(db.fileset_named(&fileset.name), Some(fileset));
            let directory = fileset.locations[0].backing.directory().unwrap();
            assert_eq!(
                db.user_among(
                    ServerId(1),
                    directory,
                    db.filesets.values().filter(|other| other.id != fileset.id)
                ),
                None
            );
        }
    }
}

fn promote(name: &str, directory: &str, at: Option<CellPath>) -> Change {
    Change::PromoteDirectory {
        name: name.parse().unwrap(),
        directory: directory.into(),
        on: "a".parse().unwrap(),
        at,
    }
}

#[test]
fn a_request_that_is_sent_again_finds_its_job() {
    let mut model = Model::new();
    let job = model.submit(promote("x", "/x", None)).unwrap();
    model.work_on(job);
    assert_eq!(
        submit(&model.database, model.proposal(promote("x", "/x", None)), NOW),
        Ok((job, Vec::new()))
    );
}

#[test]
fn a_job_is_checked_again_when_its_step_reports() {
    let mut model = Model::new();
    let jobs = [promote("x", "/x", None), promote("x", "/y", None)]
        .map(|change| model.submit(change).unwrap());
    jobs.into_iter().rev().for_each(|job| model.work_on(job));
    let taken = Verdict::Failed("there is a fileset x already; choose another name".into());
    assert_eq!(
        jobs.map(|job| model.database.jobs[&job].verdict.clone().unwrap()),
        [taken, Verdict::Done]
    );
}

#[test]
fn old_jobs_are_forgotten_but_not_running_ones() {
    let mut model = Model::new();
    let running = model.submit(promote("x", "/x", None)).unwrap();
    (0..1100).for_each(|_| _ = model.submit(Change::SetCell { settings: Vec::new() }).unwrap());
    assert_eq!(model.database.jobs.size(), 1000);
    assert!(model.database.jobs.contains_key(&running));
}

#[test]
fn a_restricted_administrator_cannot_fill_the_table_of_jobs() {
    let mut model = Model::new();
    let creation = celldb::Creation {
        pool: celldb::default_pool(),
        quota_bytes: None,
        uid: 0,
        gid: 0,
        mode: 0o755,
    };
    let job = model
        .submit(Change::Create {
            name: "x".parse().unwrap(),
            on: "a".parse().unwrap(),
            at: None,
            creation,
        })
        .unwrap();
    model.work_on(job);
    let mut check = || {
        model.requests += 1;
        let authority = Authority { read_only: true, subtree: None };
        let (_, writes) = submit(
            &model.database,
            Proposal { authority, ..model.proposal(Change::Check(None)) },
            NOW,
        )
        .ok()?;
        model.apply(&writes);
        Some(())
    };
    assert_eq!(std::iter::from_fn(&mut check).take(100).count(), 16);
    assert!(model.submit(Change::Check(None)).is_ok());
}

fn changes() -> impl Strategy<Value = Change> {
    let name = || "[wxyz]".prop_map(|name| name.parse::<Label>().unwrap());
    let path =
        || "(/\\.filesets/[wxyz])?(/[pq]){1,3}".prop_map(|path| path.parse::<CellPath>().unwrap());
    prop_oneof![
        3 => ("[wxyz]", "(/[klm]){1,2}", prop::option::of(path())).prop_map(|(name, directory, at)| promote(&name, &directory, at)),
        4 => (name(), path()).prop_map(|(name, at)| Change::Mount { name, at }),
        1 => path().prop_map(|at| Change::MountExternal { reference: "server://x:/".parse().unwrap(), at }),
        2 => path().prop_map(|at| Change::Unmount { at }),
        1 => name().prop_map(|name| Change::Destroy { name, force: false }),
        1 => (1..40u64).prop_map(|job| Change::Cancel(JobId(job))),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), cases: 100, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_namespace_stays_sound_however_jobs_interleave(steps in prop::collection::vec((changes(), any::<usize>()), 1..80)) {
        let mut model = Model::new();
        for (change, choice) in steps {
            model.submit(change).ok();
            let running = Vec::from_iter(model.database.jobs.values().filter(|job| !job.is_finished()).map(|job| job.id));
            running.get(choice % (running.len() + 1)).into_iter().for_each(|&job| model.work_on(job));
            model.check();
        }
    }
}
