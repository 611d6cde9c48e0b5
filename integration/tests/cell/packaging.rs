//! What the package brings besides the programs. `tests/install.rs` installs it.

use std::os::unix::net::UnixDatagram;

use integration::{
    Daemon, Network, PATIENCE, Scratch, binary, package_file, quote, run_in, wait_until,
};

#[test]
fn the_packaged_configuration_starts_a_daemon_that_tells_systemd_when_it_is_ready() {
    let (dir, network) = (Scratch::new(), Network::new());
    let systemd = UnixDatagram::bind(dir.join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let variable = format!("NOTIFY_SOCKET={}", dir.join("notify").display());
    let daemon = Daemon::on(&network.host("a")).under(["env", &variable]).args(["--config"]);
    let mut daemon = daemon.args([package_file("../dist/glamour.toml")]).start();
    let hears = |word: &str| {
        let mut message = [0; 512];
        wait_until(word, || {
            systemd.recv(&mut message).is_ok() && message.starts_with(word.as_bytes())
        });
    };
    hears("READY=1");
    assert!(daemon.terminate().success());
    hears("STOPPING=1");
}

#[test]
fn the_programs_write_their_manual_pages_and_completions() {
    let dir = Scratch::new();
    for program in ["glamourd", "glamour-admin"] {
        run_in(&dir, &format!("{} write-manual .", quote(binary(program))));
    }
    run_in(&dir, "grep -q export man/glamourd.1; grep -q hold man/glamour-admin-migrate.1");
    assert_eq!(run_in(&dir, "grep -rlF -e write-manual -e 'write\\-manual' . || true"), "");
    for (typed, whole) in [("migr", "migrate"), ("server dr", "drain"), ("create --qu", "--quota")]
    {
        let complete = format!(
            r#"source completions/glamour-admin.bash; set +eu; trap - ERR
            COMP_WORDS=(glamour-admin {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            function=$(complete -p glamour-admin | grep -oP '(?<=-F )\S+')
            $function glamour-admin "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
            echo "${{COMPREPLY[*]}}""#
        );
        assert_eq!(run_in(&dir, &complete), whole);
    }
}
