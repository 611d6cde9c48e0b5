use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::{Machine, Storage, Types};

struct OnDisk;

impl StoreBuilder<Types, Storage, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Storage, Machine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let storage = Storage::open(&dir.path().join("cell.db")).unwrap();
        Ok((dir, storage.clone(), Machine::load(storage, Box::new(drop)).unwrap()))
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
