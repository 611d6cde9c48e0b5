use bytes::Bytes;
use celldb::ServerId;
use replication::{Body, Stamp};
use tempfile::TempDir;

use super::*;

const ME: ServerId = ServerId(1);

struct Rig {
    dir: TempDir,
    journal: Journal,
    summary: Summary,
}

impl Rig {
    fn new() -> Self {
        let position = Some(Position::default());
        let summary = Summary {
            founded: JobId(1),
            epoch: Epoch(1),
            position,
            deeds: 0,
            ledger: Ledger::default(),
        };
        let (dir, journal) = (TempDir::new().unwrap(), Journal::default());
        journal.restart(dir.path(), summary.clone()).unwrap();
        Self { dir, journal, summary }
    }

    fn append(&mut self, size_bytes: usize) {
        let after = self.summary.position.clone().unwrap();
        let stamp = Stamp { epoch: Epoch(1), number: after.get(ME).number + 1 };
        let payload =
            Payload::Deed { bytes: Bytes::from(vec![7; size_bytes]), request: None, born: None };
        let body = Body::Update { keys: Vec::new(), born: Vec::new(), forwarded: false, payload };
        self.journal
            .append(Record::Entry(Entry { origin: ME, stamp, after, body }), &mut self.summary);
    }

    fn file(&self, number: u64) -> PathBuf {
        self.dir.path().join(number.to_string())
    }

    /// Returns the deeds before its first record and after its last.
    fn reopen(&mut self) -> (u64, u64) {
        self.journal = Journal::default();
        let records = self.journal.open(self.dir.path()).unwrap();
        self.summary.follow(&records[0]);
        let first = self.summary.deeds;
        records.iter().for_each(|record| self.summary.follow(record));
        (first, self.summary.deeds)
    }

    /// Eight deeds fill a file.
    fn with_files(count: usize) -> Self {
        let mut rig = Self::new();
        (0..8 * (count - 1) + 1).for_each(|_| rig.append(1 << 20));
        rig.journal.sync().unwrap();
        rig
    }
}

#[test]
fn what_is_synced_is_kept_and_no_more() {
    let mut rig = Rig::new();
    rig.append(10);
    rig.journal.sync().unwrap();
    let synced = rig.summary.clone();
    rig.append(10);
    rig.reopen();
    assert_eq!(rig.summary, synced);
}

#[test]
fn a_write_torn_at_any_byte_leaves_a_prefix_that_can_be_continued() {
    let mut rig = Rig::new();
    let start = parse(&fs::read(rig.file(1)).unwrap()).unwrap().1;
    (0..3).for_each(|_| rig.append(5));
    rig.journal.sync().unwrap();
    let whole = fs::read(rig.file(1)).unwrap();
    let end = parse(&whole).unwrap().1;
    let mut kept = Vec::new();
    for torn in start..end {
        // What follows the torn sector may have reached the disk, and must never come back.
        let mut bytes = whole[..end].to_vec();
        bytes[torn] ^= 0xff;
        fs::write(rig.file(1), bytes).unwrap();
        let (_, deeds) = rig.reopen();
        rig.append(5);
        rig.journal.sync().unwrap();
        assert_eq!(rig.reopen(), (0, deeds + 1));
        kept.push(deeds);
    }
    kept.dedup();
    assert_eq!(kept, [0, 1, 2]);
}

#[test]
fn files_go_only_when_the_store_and_the_holders_have_them() {
    let mut rig = Rig::with_files(4);
    let all = rig.summary.position.clone().unwrap();
    assert!(rig.journal.trim(&Position::default(), 25).is_empty());
    assert!(rig.journal.trim(&all, 7).is_empty());
    let spent = rig.journal.trim(&all, 25);
    assert_eq!(spent, [rig.file(1), rig.file(2)]);
    spent.iter().for_each(|file| fs::remove_file(file).unwrap());
    assert_eq!(rig.reopen(), (16, 25));
}

#[test]
fn damage_in_an_old_file_makes_a_gap_that_is_not_read_across() {
    let mut rig = Rig::with_files(3);
    File::options().write(true).open(rig.file(2)).unwrap().write_all_at(b"x", 3 << 20).unwrap();
    assert_eq!(rig.reopen(), (16, 17));
}

#[test]
fn a_file_that_was_only_begun_is_dropped() {
    let mut rig = Rig::with_files(1);
    fs::write(rig.file(2), [0; 100]).unwrap();
    assert_eq!((rig.reopen(), rig.file(2).exists()), ((0, 1), false));
}

#[test]
fn a_journal_of_a_newer_version_is_refused_and_left_alone() {
    let rig = Rig::new();
    fs::write(rig.file(2), b"GLJ\x02").unwrap();
    let error = Journal::default().open(rig.dir.path()).unwrap_err();
    assert!(error.to_string().contains("newer version") && rig.file(2).exists());
}
