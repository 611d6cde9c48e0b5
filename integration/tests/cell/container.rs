//! The containers' start script, on three hosts as `compose.yaml` has it.

use std::collections::BTreeSet;
use std::fs::{self, File};

use integration::{Network, Process, Scratch, binary, package_file, wait_until};

#[test]
fn three_containers_become_a_cell_with_a_fileset_on_all() {
    let (network, dir) = (Network::new(), Scratch::new());
    let path = format!("{}:/usr/bin:/bin", binary("glamourd").parent().unwrap().display());
    let hosts = ["a", "b", "c"].map(|name| (name, network.host(name)));
    let _servers = hosts.each_ref().map(|(name, host)| {
        let mut start = host.command(package_file("../dist/container/start"));
        start
            .current_dir(&dir)
            .env("PATH", &path)
            .env("GLAMOUR_STATE", dir.join(format!("{name}.state")));
        start.args(["--name", name, "--listen", &host.ipv4().to_string()]);
        match *name {
            "a" => start.env("INVITE", "b c"),
            _ => start.env("JOIN_FILE", name),
        };
        let log = File::create(dir.join(format!("{name}.log"))).unwrap();
        Process::spawn(start.stdout(log.try_clone().unwrap()).stderr(log))
    });
    wait_until("it has been set up", || dir.join("a.state/set-up").exists());
    let mut show = hosts[2].1.command(binary("glamour-admin"));
    let shown = integration::output_of(
        show.arg("--state").arg(dir.join("c.state")).args(["--json", "show", "data"]),
    );
    let shown: serde_json::Value = serde_json::from_str(&shown).unwrap();
    assert_eq!(shown["view"]["members"], serde_json::json!(["a", "b", "c"]));
}

/// Compose takes a name of one letter for a drive, and the state then goes with the container.
#[test]
fn each_server_of_the_compose_file_keeps_its_state_in_a_named_volume() {
    let compose = fs::read_to_string(package_file("../compose.yaml")).unwrap();
    let words = compose.split(['[', ',', ' ', ']']);
    let volumes = BTreeSet::from_iter(words.filter_map(|it| it.strip_suffix(":/var/lib/glamour")));
    assert_eq!(volumes.iter().filter(|name| name.len() > 1).count(), 3, "{volumes:?}");
}
