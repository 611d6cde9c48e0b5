//! The commands that the README and `glamourd demo` print, as they are printed.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use integration::{
    Daemon, Network, PATIENCE, Process, Scratch, binary, output_of, package_file, quote, wait_until,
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
fn what_the_demo_suggests_works_and_it_leaves_nothing_behind() {
    let mut machine = Network::new().guest();
    machine.never_reuse();
    let programs = ["glamourd", "glamour-admin"].map(|it| quote(binary(it))).join(" ");
    machine.run(&format!(
        "mount -t tmpfs fresh /usr/local/bin; cp {programs} /usr/local/bin/; mount -t tmpfs fresh /var/tmp"
    ));
    let mut demo = machine.spawn("TMPDIR=/var/tmp as 1000 sh -c 'echo $$; exec glamourd demo'");
    let pid = demo.read_line();
    assert!(demo.read_line().starts_with("ready"));
    let lines = std::iter::repeat_with(|| demo.read_line()).take_while(|it| !it.contains("Ctrl-C"));
    let advice = Vec::from_iter(lines.filter(|it| it.starts_with("    "))).join("\n");
    let said = machine.run(&format!("sudo() {{ \"$@\"; }}\n{advice}"));
    assert!(
        said.contains("cell demo: ")
            && said.contains("serves in place")
            && said.contains("home.me"),
        "{said}"
    );
    machine.run(&format!("kill -INT {pid}"));
    demo.finish();
    assert_eq!(machine.run("ls /var/tmp; pgrep -c glamourd || true"), "0");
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
