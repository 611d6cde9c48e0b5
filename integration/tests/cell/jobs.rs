//! Work that outlasts a command.

use integration::{Cell, wait_until};

use crate::{leader, listing};

#[test]
fn a_job_waits_for_its_server_and_survives_the_crash_of_all() {
    let mut cell = Cell::new(3);
    let worker =
        cell.names().into_iter().find(|name| *name != leader(&cell["a"]) && name != "a").unwrap();
    let promote = format!(
        "--no-wait promote data --dir {} --on {worker} --at /data",
        cell[&worker].dir("data").display()
    );
    cell[&worker].daemon.kill();
    let show = format!("job show {}", cell["a"].admin().json(&promote)["id"]);
    let waiting = format!("waiting for {worker}, which does not answer, to check");
    wait_until("the job says what it waits for", || {
        cell["a"].admin().run(&show).contains(&waiting)
    });
    assert_eq!(cell["a"].admin().json("status")["running_jobs"], 1);

    cell.names().iter().filter(|name| **name != worker).for_each(|name| cell[name].daemon.kill());
    cell.names().iter().for_each(|name| cell[name].daemon.start());
    wait_until("the job is done", || cell["a"].admin().json(&show)["state"] == "done");
    wait_until("it is served", || listing(&mut cell[&worker].wire_client(), "/example") == "data");
}

#[test]
fn a_cancelled_job_changes_nothing_and_fails_the_command_that_waits_for_it() {
    let mut cell = Cell::new(2);
    let (admin, promote) = (
        cell["a"].admin(),
        format!("promote data --dir {} --on b", cell["b"].dir("data").display()),
    );
    cell["b"].daemon.kill();
    std::thread::scope(|scope| {
        scope.spawn(|| admin.refused(&promote, "was cancelled"));
        let newest = || admin.json("job list").as_array().unwrap().last().unwrap().clone();
        wait_until("the job runs", || newest()["state"] == "running");
        let id = newest()["id"].clone();
        admin.run(&format!("job cancel {id}"));
        assert_eq!(admin.json(&format!("job show {id}"))["state"], "cancelled");
        admin.refused(&format!("job cancel {id}"), "has ended");
    });
    cell["b"].daemon.start();
    assert_eq!(cell["b"].admin().json("list"), serde_json::json!([]));
}

#[test]
fn of_two_racing_promotes_of_one_directory_only_one_wins() {
    let cell = Cell::new(2);
    let dir = cell["b"].dir("data");
    let promote = |name: &str| {
        cell[name]
            .admin()
            .attempt(&format!("promote {name} --dir {} --on b", dir.display()))
            .status
            .success()
    };
    let won = std::thread::scope(|scope| {
        ["a", "b"].map(|name| scope.spawn(move || promote(name))).map(|racer| racer.join().unwrap())
    });
    assert_ne!(won[0], won[1]);
}
