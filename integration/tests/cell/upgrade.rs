//! A state directory from before cells had databases.

use std::fs;

use fileset::{FilesetId, HandleKey, SealedHandle};
use integration::Cell;

const IDENTITY_FORMAT_1: &str = r#"format = 1
cell = "old"
name = "a"
cell_id = "0102030405060708"
server_id = "1112131415161718"
handle_key = "0707070707070707070707070707070707070707070707070707070707070707"
layout_revision = 1
layout_changed_seconds = 1790000000
layout_digest = "0000000000000000000000000000000000000000000000000000000000000000"

[filesets]
data = "2122232425262728"
"#;

#[test]
fn a_single_server_becomes_a_cells_first_member_with_its_handles_intact() {
    let mut cell = Cell::new(1);
    let (state, export) = (cell["a"].daemon.state_dir(), cell["a"].dir("data"));
    cell["a"].daemon.kill();
    fs::remove_dir_all(&state).unwrap();
    fs::create_dir(&state).unwrap();
    fs::write(state.join("identity.toml"), IDENTITY_FORMAT_1).unwrap();
    cell["a"].daemon.set_args([
        "--allow",
        integration::Network::IPV4_SUBNET,
        "--export",
        export.to_str().unwrap(),
    ]);
    cell["a"].daemon.start();
    cell.grow(|daemon| daemon);
    cell["a"].daemon.restart();

    for (server, path, id) in [
        ("a", "/", 1),
        ("a", "/old/data", 0x2122_2324_2526_2728),
        ("b", "/old", 0x0102_0304_0506_0708),
    ] {
        let bytes = cell[server].wire_client().lookup_path(path).unwrap();
        let handle = SealedHandle::parse(&bytes).unwrap().open(&HandleKey([7; 32])).unwrap();
        assert_eq!((handle.fileset, handle.generation.0), (FilesetId(id), 0), "{path}");
    }
    assert_eq!(cell["a"].wire_client().exchange_id().unwrap().scope, "glamour 1112131415161718");
}
