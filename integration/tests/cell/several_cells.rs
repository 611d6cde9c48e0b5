//! One server in more than one cell.

use integration::{Cell, Daemon};

use crate::listing;

#[test]
fn a_server_keeps_its_cells_apart() {
    let mut cell = Cell::new(2);
    cell["b"].promote("data", "/data");
    let b = cell["b"].admin();
    b.run("cell create lab");
    b.refused("cell create example", "already");
    let token = b.run("--cell lab server invite");
    let outsider =
        Daemon::on(&cell.network.host("z")).args(["--name", "z", "--join", &token]).start();
    let promote = |dir| {
        format!("--cell lab promote data --dir {} --on b --at /bench", cell["b"].dir(dir).display())
    };
    outsider.admin().refused(&promote("data"), "overlaps the fileset data of the cell example");
    outsider.admin().run(&promote("bench"));
    outsider.admin().refused("--cell example status", "not in a cell example");

    cell["b"].daemon.restart();
    assert_eq!(b.servers("state"), "a=up b=up");
    assert_eq!(b.json("--cell lab status")["servers"][1]["name"], "z");
    let mut client = cell["b"].wire_client();
    assert_eq!(listing(&mut client, "/"), "example lab");
    for (path, names) in [
        ("/lab", "bench"),
        ("/.domainroot/lab.test", "bench"),
        ("/.domainroot/example.test", "data"),
    ] {
        assert_eq!(listing(&mut client, path), names);
    }
    assert_eq!(listing(&mut cell["a"].wire_client(), "/"), "example");
}

#[test]
fn joining_another_cell_takes_neither_exports_nor_rules_there() {
    let cell = Cell::new(1);
    let export = format!("--export={}", cell["a"].dir("private").display());
    let mut own = Daemon::on(&cell.network.host("z"))
        .args(["--name", "z", "--allow", "::1", &export])
        .start();
    own.set_args(["--allow", "::1", &export, "--join", &cell["a"].admin().run("server invite")]);
    own.restart();
    assert_eq!(cell["a"].admin().servers("filesets"), "a=0 z=0");
    assert_eq!(listing(&mut cell["a"].wire_client(), "/example"), "");
    assert_eq!(own.admin().json("--cell local list")[0]["name"], "private");
}
