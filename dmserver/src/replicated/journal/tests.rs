use std::os::unix::fs::FileExt;

use bytes::Bytes;
use celldb::ServerId;
use replication::{Body, Stamp};
use tempfile::TempDir;

use super::file::MARK_BYTES;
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
        journal.restart(dir.path(), summary.clone(), History::default()).unwrap();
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
        let Contents { records, damage } = self.journal.open(self.dir.path()).unwrap();
        assert_eq!(damage, None);
        self.summary.follow(&records[0]);
        let first = self.summary.deeds;
        records.iter().for_each(|record| self.summary.follow(record));
        (first, self.summary.deeds)
    }

    fn good_bytes(&self) -> usize {
        file::parse::<Record>(&self.file(1), &fs::read(self.file(1)).unwrap()).unwrap().good_bytes
    }

    fn damage(&self) -> Option<String> {
        Journal::default().open(self.dir.path()).unwrap().damage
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
    let start = rig.good_bytes();
    (0..3).for_each(|_| rig.append(5));
    rig.journal.sync().unwrap();
    let whole = fs::read(rig.file(1)).unwrap();
    let end = rig.good_bytes() - MARK_BYTES;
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
fn a_changed_byte_anywhere_in_what_was_synced_is_damage_and_the_file_is_left_alone() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        rig.append(5);
        rig.journal.sync().unwrap();
    }
    let (whole, end) = (fs::read(rig.file(1)).unwrap(), rig.good_bytes());
    assert_eq!(rig.journal.verify(drop).unwrap(), None);
    for changed in 0..end - MARK_BYTES {
        let mut bytes = whole[..end].to_vec();
        bytes[changed] ^= 0xff;
        fs::write(rig.file(1), &bytes).unwrap();
        assert!(rig.damage().is_some(), "at {changed}");
        assert!(rig.journal.verify(drop).unwrap().is_some(), "at {changed}");
        assert_eq!(fs::read(rig.file(1)).unwrap(), bytes);
    }
}

#[test]
fn damage_in_an_old_file_counts_until_the_journal_has_started_afresh() {
    let rig = Rig::with_files(3);
    File::options().write(true).open(rig.file(2)).unwrap().write_all_at(b"x", 3 << 20).unwrap();
    assert!(rig.damage().unwrap().ends_with("2 is damaged"));
    let damaged = fs::read(rig.file(2)).unwrap();
    rig.journal.restart(rig.dir.path(), rig.summary.clone(), History::default()).unwrap();
    // A crash came before the old files were removed.
    fs::write(rig.file(2), damaged).unwrap();
    assert_eq!(rig.damage(), None);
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
    fs::write(rig.file(2), b"GLJ\x03").unwrap();
    let error = Journal::default().open(rig.dir.path()).err().unwrap();
    assert!(error.to_string().contains("newer version") && rig.file(2).exists());
}
