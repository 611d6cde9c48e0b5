//! The README's commands as they are printed, and the Debian package.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use integration::{
    Daemon, Network, PATIENCE, Process, Scratch, binary, output_of, package_file, wait_until,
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

/// It is installed in a copy-on-write view of this machine.
#[cfg(feature = "full")]
#[test]
fn the_package_serves_as_root_and_as_a_user_and_leaves_the_data_when_it_goes() {
    use integration::{Version, quote, run_in};

    let (network, dir) = (Network::new(), Scratch::new());
    let (host, programs) = (network.host("a"), binary("glamourd").parent().map(quote).unwrap());
    let build = quote(package_file("../dist/build-deb"));
    run_in(
        &dir,
        &format!(
            "{build} {programs} --fast --output $PWD/glamour.deb; install -d -o 1000 home home/photos"
        ),
    );
    let overlay = "for d in etc usr var; do mkdir -p up/$d work/$d
        mount -t overlay -o lowerdir=/$d,upperdir=up/$d,workdir=work/$d none /$d; done; touch mounted; exec sleep 600";
    let machine = Process::spawn(
        host.command("unshare").args(["-m", "sh", "-ec", overlay]).current_dir(&dir),
    );
    wait_until("the overlays are mounted", || dir.join("mounted").exists());
    let shell = |script: &str| {
        let mut command = std::process::Command::new("nsenter");
        command.args(["-m", "-n", "-t", &machine.id().to_string(), "sh", "-ec"]);
        command
            .arg(format!("cd {}; PATH=/usr/sbin:/usr/bin:/sbin:/bin; {script}", quote(dir.path())));
        command
    };
    output_of(&mut shell(
        "dpkg -i glamour.deb; sed -i 's/^#allow/allow/' /etc/glamour/glamour.toml
         dpkg -L glamour >files; for f in man1/glamour-admin-migrate.1 completions/glamourd auto.glamour rnfs.schema; do grep -q $f files; done",
    ));
    let guest = network.guest();
    for start in [
        "$(sed -n 's/^ExecStart=//p' /lib/systemd/system/glamour.service)",
        "setpriv --reuid 1000 --regid 1000 --clear-groups env -i HOME=$PWD/home glamourd --allow 192.0.2.0/24",
    ] {
        let (output, input) = std::io::pipe().unwrap();
        let _daemon =
            Process::spawn(shell(&format!("exec {start} --export home/photos")).stdout(input));
        assert!(BufReader::new(output).lines().next().unwrap().unwrap().starts_with("ready"));
        guest.mount(Version::V4_2, &format!("{}:/local/photos", host.ipv4()), "/mnt");
        guest.run("as 1000 sh -c 'echo picture >>/mnt/f'; umount /mnt");
    }
    assert_eq!(fs::read_to_string(dir.join("home/photos/f")).unwrap(), "picture\npicture\n");
    output_of(&mut shell(
        "dpkg --purge glamour; test ! -e /usr/bin/glamourd; test -s /var/lib/glamour/identity.toml",
    ));
}
