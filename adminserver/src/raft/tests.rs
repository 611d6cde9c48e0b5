use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use celldb::{CellSettings, Record, Write};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::alias::{LeaderIdOf, LogIdOf};
use openraft::{LogId, StorageError};
use tempfile::TempDir;

use super::history::{History, overruled_by};
use super::progress::{Doubt, Floor, Report};
use super::rows::{Error, Mark, set_mark};
use super::{Machine, Storage, Types, machine, repair};

struct OnDisk;

impl StoreBuilder<Types, Storage, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Storage, Machine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let storage = Storage::open(&dir.path().join("cell.db")).unwrap();
        Ok((dir, storage.clone(), Machine::new(storage, Default::default(), Box::new(|_| ()))))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_passes_openrafts_own_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}

#[test]
fn a_newer_database_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cell.db");
    rusqlite::Connection::open(&path).unwrap().pragma_update(None, "user_version", 1000).unwrap();
    assert!(Storage::open(&path).err().unwrap().to_string().ends_with("a newer glamourd wrote it"));
}

fn write_a_record(path: &Path) {
    super::create_database(path).unwrap();
    let record = |_: &_| vec![Write::Put(Record::Cell(CellSettings::default()))];
    Storage::open(path).unwrap().transact(|it| machine::seize(it, 1, record)).unwrap();
}

#[test]
fn a_changed_byte_in_a_row_or_a_missing_record_is_found() {
    for damage in [
        "UPDATE records SET record = replace(record, ':5', ':6')",
        "UPDATE marks SET value = replace(value, '1000000', '1000001') WHERE name = 'vote'",
        "UPDATE marks SET value = replace(value, ':5', ':6') WHERE name = 'snapshot'",
        "DELETE FROM records",
    ] {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cell.db");
        write_a_record(&path);
        assert!(repair::open(&path, false).is_ok());
        rusqlite::Connection::open(&path).unwrap().execute(damage, []).unwrap();
        assert!(matches!(repair::open(&path, false), Err(Error::Damaged(_))), "{damage}");
        assert_eq!(repair::open(&path, true).unwrap().doubt, Some(Doubt::Lost));
        assert!(dir.path().join("damaged.db").exists());
    }
}

#[test]
fn nothing_is_written_after_an_error_until_the_file_is_opened_again() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cell.db");
    let write = |storage: &Storage| storage.transact(|it| set_mark(it, Mark::Probe, &1));
    let storage = Storage::open(&path).unwrap();
    storage.transact::<()>(|_| Err(Error::Unusable("disk I/O error".into()))).unwrap_err();
    assert_eq!(write(&storage).unwrap_err().to_string(), "disk I/O error");
    storage.close();
    let storage = Storage::open(&path).unwrap();
    storage.rewrite().and_then(|()| write(&storage)).unwrap();
}

fn entry(term: u64, index: u64) -> LogIdOf<Types> {
    LogId::new(LeaderIdOf::<Types> { term, node_id: 1 }, index)
}

/// The digits are the terms of the entries that one of three voters has applied.
fn history(terms: &str, revision: u64, digest: u64) -> History {
    let all = (0..).zip(terms.bytes()).map(|(index, term)| entry((term - b'0').into(), index));
    let mut terms = Vec::from_iter(all);
    let applied = terms.last().copied();
    terms.dedup_by_key(|it| it.leader_id);
    History { applied, terms, revision, digest, voters: vec![BTreeSet::from([0, 1, 2])] }
}

#[test]
fn a_copy_gives_way_only_to_a_majority_or_to_one_that_has_all_its_writes() {
    let (fork, other_fork) = (("1133", 3, 2), ("1144", 3, 3));
    for (case, copies, expected) in [
        ("one lags", &[("11", 1, 0), ("1112", 3, 1), ("1112", 3, 1)][..], &[][..]),
        ("one has other records", &[("11", 1, 7), ("11", 1, 0), ("11", 1, 0)], &[0]),
        ("two differ and one is away", &[("11", 1, 7), ("11", 1, 0)], &[]),
        ("two differ and one lags", &[("11", 1, 7), ("11", 1, 0), ("1", 0, 0)], &[]),
        ("both sides have written", &[("11155", 4, 1), fork, fork], &[0]),
        ("only the minority has written", &[("1111", 3, 1), ("113", 1, 0), ("113", 1, 0)], &[1, 2]),
        ("all differ", &[("1111", 3, 1), other_fork, fork], &[0, 2]),
    ] {
        let copies = Vec::from_iter(copies.iter().map(|it| history(it.0, it.1, it.2)));
        let all = BTreeMap::from_iter((0..).zip(&copies));
        let overruled = all.keys().copied().filter(|&id| overruled_by(id, &all).is_some());
        assert_eq!(Vec::from_iter(overruled), expected, "{case}");
    }
}

#[test]
fn a_voter_in_doubt_waits_for_one_of_every_majority_that_it_was_in() {
    let floor = |voters: u64, answers: &[(&str, Option<Doubt>)]| {
        let report = |&(terms, doubt): &(&str, Option<Doubt>)| {
            let history = History { voters: vec![(0..voters).collect()], ..history(terms, 0, 0) };
            Report { last_log: history.applied, history, doubt, ..Report::default() }
        };
        let own = Report { doubt: Some(Doubt::Lost), ..Report::default() };
        Floor::find(0, &own, &(1..).zip(answers.iter().map(report)).collect())?.last_log
    };
    let (short, long, lost) = (("11", None), ("1112", None), ("", Some(Doubt::Lost)));
    assert_eq!(floor(3, &[short]), None);
    assert_eq!(floor(3, &[short, long]), Some(entry(2, 3)));
    assert_eq!(floor(3, &[short, lost]), Some(entry(1, 1)));
    assert_eq!(floor(5, &[short, short, lost]), None);
    assert_eq!(floor(5, &[short, short, long]), Some(entry(2, 3)));
}
