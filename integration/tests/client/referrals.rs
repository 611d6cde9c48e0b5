//! Junctions that lead the client to a second server.

use integration::{Daemon, Network, Scratch, Signal, Version};

use crate::rig::{run_in, trusting};

on_every_version!(the_client_follows_junctions_to_a_second_server);

fn the_client_follows_junctions_to_a_second_server(version: Version) {
    let (near_dir, far_dir) = (Scratch::new(), Scratch::new());
    run_in(&near_dir, "mkdir sub; echo near >sub/here");
    run_in(&far_dir, "mkdir deep; echo far >deep/there");
    let network = Network::new();
    let (near, far) = (network.host("near"), network.host("far"));
    let _far = trusting(Daemon::on(&far)).export("store", &far_dir).start();
    let mut near_daemon = trusting(Daemon::on(&near))
        .export("data", &near_dir)
        .args(["--refer", &format!("/far=server://{}:/local/store", far.ipv4())])
        .args(["--refer", &format!("/data/sub/inner=server://{}:/local/store/deep", far.ipv4())])
        .start();
    let client = network.guest();
    client.mount(version, &format!("{}:/local", near.ipv4()), "/mnt");

    // One junction is first met in a listing, and the other by its name.
    assert_eq!(client.run("cat /mnt/data/sub/inner/there"), "far");
    let listing = client
        .run("cd /mnt; ls -lR | awk '/:$/ {print} NF > 2 {print substr($1, 1, 1), $NF}' | xargs");
    let expected = ".: d data d far ./data: d sub ./data/sub: - here d inner ./data/sub/inner: - there \
                    ./far: d deep ./far/deep: - there";
    assert_eq!(listing, expected);

    for junction in ["/mnt/far", "/mnt/data/sub/inner"] {
        let options = client.run(&format!("findmnt --noheadings --output OPTIONS {junction}"));
        assert!(options.ends_with(&format!(",addr={}", far.ipv4())), "{junction}: {options}");
    }
    assert_eq!(client.run("cat /mnt/far/deep/there; echo back >/mnt/far/reply"), "far");
    assert_eq!(run_in(&far_dir, "cat reply"), "back");
    assert_eq!(run_in(&near_dir, "find . -mindepth 1 | xargs"), "./sub ./sub/here");

    // The data does not pass through the first server.
    let mut process = client.python();
    process.run("os.chdir('/mnt/far')");
    near_daemon.signal(Signal::STOP);
    assert_eq!(process.run("open('deep/there').read()"), r"'far\n'");
    near_daemon.signal(Signal::CONT);
}
