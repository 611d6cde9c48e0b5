//! The README's commands as they are printed, and what the package brings besides the programs.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use integration::{
    Daemon, Network, PATIENCE, Process, Scratch, binary, output_of, package_file, quote, run_in,
    wait_until,
};

/// The first block of commands under a heading of the README.
fn commands_under(heading: &str) -> Vec<String> {
    let readme = fs::read_to_string(package_file("../README.md")).unwrap();
    let section = readme.lines().skip_while(|line| *line != heading);
    let block = section
        .skip_while(|line| !line.starts_with("    "))
        .map_while(|line| line.strip_prefix("    "));
    block.map(|line| line.split(" #").next().unwrap().trim().to_owned()).collect()
}

#[test]
fn the_readmes_cell_of_three_fails_over() {
    let (network, dir) = (Network::new(), Scratch::new());
    let (hosts, mut daemons, mut token) =
        (["a", "b", "c"].map(|it| (it, network.host(it))), Vec::new(), String::new());
    let guest = network.guest();
    let path = format!("{}:/usr/bin:/bin", binary("glamourd").parent().unwrap().display());
    for line in commands_under("## A cell of three") {
        let (machine, line) = line.split_once("$ ").unwrap();
        let Some((name, host)) = hosts.iter().find(|it| it.0 == machine) else {
            guest.run(line);
            continue;
        };
        let mut shell = host.command("sh");
        shell.env("PATH", &path).env("GLAMOUR_STATE", dir.join(name)).stdin(Stdio::null());
        if line.starts_with("glamourd") {
            let (output, input) = std::io::pipe().unwrap();
            shell.args(["-c", &format!("exec {}", line.replace("TOKEN", &token))]);
            daemons.push(Process::spawn(shell.stdout(input).stderr(Stdio::null())));
            drop(shell);
            assert!(BufReader::new(output).lines().next().unwrap().unwrap().starts_with("ready"));
        } else {
            token = output_of(shell.args(["-ec", line])).trim().into();
        }
    }
    guest.run("echo before >/mnt/home/f");
    drop(daemons.remove(0));
    assert_eq!(guest.run("echo after >>/mnt/home/f; forget; cat /mnt/home/f"), "before\nafter");
}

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
