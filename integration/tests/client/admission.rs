//! Who may mount, and over which addresses.

use integration::{Daemon, Network, Scratch, Version, wait_until};

use crate::rig::{Rig, allowing, run_in};

/// Checks that the mount is refused, and that the `--allow` flag in the log then admits it.
#[track_caller]
fn refused_until_the_logged_flag_is_given(mut rig: Rig, options: &str) {
    let source = rig.source("/local/data");
    rig.client
        .run(&format!("refused 'mount.nfs4: ' mount -t nfs4 -o retry=0,{options} {source} /mnt"));

    let client = rig.client.port().ipv4().to_string();
    let mut rule = None;
    wait_until("the refusal is logged with a flag", || {
        rule = rig
            .daemon
            .log()
            .lines()
            .find_map(|line| suggested_rule(line).filter(|rule| rule.contains(&client)));
        rule.is_some()
    });
    rig.daemon.kill();
    rig.daemon = Daemon::on(&rig.host).export("data", &rig.dir).allow(&rule.unwrap()).start();
    rig.on_server("echo admitted >f");
    rig.client.mount_with(options, &source, "/mnt");
    assert_eq!(rig.on_client("cat f"), "admitted");
}

fn suggested_rule(line: &str) -> Option<String> {
    let word = line.rsplit_once("--allow ")?.1.split_whitespace().next()?;
    Some(word.trim_matches(['`', '\'', '"', '.']).to_owned())
}

on_every_version!(a_stranger_is_refused_and_the_log_names_the_flag);

fn a_stranger_is_refused_and_the_log_names_the_flag(version: Version) {
    let rig = Rig::start(Scratch::new(), |daemon| daemon);
    refused_until_the_logged_flag_is_given(rig, &format!("vers={version}"));
}

#[test]
fn an_unprivileged_port_is_refused_and_the_log_names_the_flag() {
    refused_until_the_logged_flag_is_given(
        Rig::start(Scratch::new(), allowing("rw")),
        "noresvport",
    );
}

#[test]
fn only_loopback_is_listened_on_by_default() {
    let rig = Rig::start(Scratch::new(), |daemon| daemon.without_listen());
    let connect = format!("exec 9<>/dev/tcp/{}/2049", rig.host.ipv4());
    rig.client.run(&format!("refused 'Connection refused' bash -c '{connect}'"));
}

#[test]
fn each_address_gets_the_options_of_its_own_rule() {
    let dir = Scratch::new();
    run_in(&dir, "echo over-both >f");
    let rig = Rig::start(dir, |daemon| {
        allowing("ro")(daemon)
            .allow(&format!("{}(no_root_squash)", Network::IPV6_SUBNET))
            .without_listen()
    });
    // Versions differ, or the client would see one server and use one connection.
    rig.client.mount(Version::V4_1, &rig.source("/local/data"), "/mnt/4");
    rig.client.mount(Version::V4_2, &format!("[{}]:/local/data", rig.host.ipv6()), "/mnt/6");
    rig.on_client("same $(<4/f) over-both; refused 'Read-only' touch 4/new; cp 6/f 6/new");
    assert_eq!(rig.on_server("cat new"), "over-both");
}

on_every_version!(a_client_mounts_over_ipv6);

fn a_client_mounts_over_ipv6(version: Version) {
    let (network, dir) = (Network::new(), Scratch::new());
    let host = network.host("server");
    let _daemon = Daemon::on(&host)
        .without_listen()
        .args(["--listen", &host.ipv6().to_string()])
        .export("data", &dir)
        .allow(&format!("{}(no_root_squash)", Network::IPV6_SUBNET))
        .start();
    let client = network.guest();
    client.mount(version, &format!("[{}]:/local/data", host.ipv6()), "/mnt");
    client.run("echo six >/mnt/f; grep proto=tcp6 /proc/mounts");
    assert_eq!(run_in(&dir, "cat f"), "six");
}
