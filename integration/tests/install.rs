//! Glamour as it is installed outside the checkout: from the Debian package, and from a git URL.
//!
//! A program of its own, so that its build slows no other test.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Command;

use integration::{
    Host, Network, Process, Scratch, Version, binary, output_of, package_file, quote, run_in,
    wait_until,
};
use parking_lot::Mutex;

const AS_USER: &str = "setpriv --reuid 1000 --regid 1000 --clear-groups env -i HOME=$PWD/home";

/// A host with a copy-on-write view of this machine's system directories.
struct Machine {
    keeper: Process,
    host: Host,
    network: Network,
    dir: Scratch,
}

impl Machine {
    fn new() -> Self {
        let (network, dir) = (Network::new(), Scratch::new());
        let host = network.host("a");
        let overlay = "install -d -o 1000 home home/photos
            for d in etc usr var; do
                mkdir -p up/$d work/$d
                mount -t overlay -o lowerdir=/$d,upperdir=up/$d,workdir=work/$d none /$d
            done
            touch mounted; exec sleep 3600";
        let keeper = Process::spawn(
            host.command("unshare").args(["-m", "sh", "-ec", overlay]).current_dir(&dir),
        );
        wait_until("the overlays are mounted", || dir.join("mounted").exists());
        Self { keeper, host, network, dir }
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["-m", "-n", "-t", &self.keeper.id().to_string(), "sh", "-ec"]);
        command.arg(format!("cd {}; {script}", quote(self.dir.path())));
        command
    }

    #[track_caller]
    fn run(&self, script: &str) {
        output_of(&mut self.shell(script));
    }

    /// Each command is given a directory to export, to which Linux then writes.
    #[track_caller]
    fn serves_with(&self, commands: [&str; 2]) {
        let guest = self.network.guest();
        for start in commands {
            let (output, input) = std::io::pipe().unwrap();
            let start = format!("exec {start} --export home/photos");
            let _daemon = Process::spawn(self.shell(&start).stdout(input));
            assert!(BufReader::new(output).lines().next().unwrap().unwrap().starts_with("ready"));
            guest.mount(Version::V4_2, &format!("{}:/local/photos", self.host.ipv4()), "/mnt");
            guest.run("as 1000 sh -c 'echo picture >>/mnt/f'; umount /mnt");
        }
        let written = fs::read_to_string(self.dir.join("home/photos/f")).unwrap();
        assert_eq!(written, "picture\npicture\n");
    }
}

/// Makes `glamour.deb` in `dir`, of the programs under test.
fn build_package(dir: &Scratch) {
    // The script has one staging directory.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let programs = binary("glamourd").parent().map(quote).unwrap();
    let build = quote(package_file("../dist/build-deb"));
    run_in(dir, &format!("{build} {programs} --fast --output $PWD/glamour.deb"));
}

#[test]
fn the_package_serves_as_root_and_as_a_user_and_leaves_the_data_when_it_goes() {
    let machine = Machine::new();
    build_package(&machine.dir);
    machine.run(
        "PATH=/usr/sbin:/usr/bin; dpkg -i glamour.deb
         sed -i 's/^#allow/allow/' /etc/glamour/glamour.toml
         dpkg -L glamour >files
         for f in man1/glamour-admin-migrate.1 completions/glamourd auto.glamour rnfs.schema; do
             grep -q $f files
         done",
    );
    machine.serves_with([
        "$(sed -n 's/^ExecStart=//p' /lib/systemd/system/glamour.service)",
        &format!("{AS_USER} /usr/bin/glamourd --allow {}", Network::IPV4_SUBNET),
    ]);
    machine.run(
        "PATH=/usr/sbin:/usr/bin; dpkg --purge glamour
         test ! -e /usr/bin/glamourd; test -s /var/lib/glamour/identity.toml",
    );
}

/// systemd is the first process of a namespace in a guest, which mounts its own server.
#[test]
fn systemd_waits_for_the_daemon_restarts_it_and_stops_it_when_the_package_goes() {
    let (network, dir) = (Network::new(), Scratch::new());
    build_package(&dir);
    let mut guest = network.guest();
    guest.never_reuse();
    let _systemd = guest.spawn(
        "rm -rf /{etc,lib}/systemd/system/*.wants # so that none of this machine's services starts
        container=test exec unshare --pid --fork --mount-proc /lib/systemd/systemd --unit=basic.target",
    );
    let run = |script: &str| {
        let script = format!(
            r#"source /io/prelude.sh; strict
            # An empty database spares the guest reading this machine's, and its triggers.
            dpkg() {{ mkdir -p /run/dpkg; command dpkg --admindir /run/dpkg --force-depends "$@"; }}
            shows() {{ same "$(systemctl show --value --property $1 glamour)" $2; }}
            {script}"#
        );
        guest.run(&format!(
            "until first=$(pgrep --oldest --exact systemd) && [ -S /run/systemd/private ]; do sleep 0.2; done
            nsenter --target $first --mount --pid bash -c {}",
            quote(script)
        ))
    };
    run(&format!(
        "systemctl start basic.target; rm -f /usr/sbin/policy-rc.d
        dpkg -i {}; shows ActiveState inactive",
        guest.give(&dir.join("glamour.deb"))
    ));
    run("echo 'no-such-setting = 1' >>/etc/glamour/glamour.toml
        refused failed systemctl start glamour; sleep 1
        shows ActiveState failed; shows NRestarts 0
        sed -i /no-such-setting/d /etc/glamour/glamour.toml");
    run("systemctl enable --now glamour; mount -t nfs4 -o retry=0 localhost:/local /mnt
        glamour-admin create data --at /data --mode 777; echo before >/mnt/data/f");
    run(r#"systemctl kill --signal KILL glamour; echo after >>/mnt/data/f
        forget; same "$(xargs </mnt/data/f)" 'before after'; shows NRestarts 1
        umount /mnt; systemctl stop glamour; shows Result success; systemctl start glamour"#);
    run("dpkg --purge glamour; refused '' pgrep glamourd; test -s /var/lib/glamour/identity.toml");
}

/// It installs the last commit. The host reaches no registry, so cargo works offline with the crates
/// that the tests were built from. Offline it clones nothing, so a first call that fails does that.
#[test]
fn what_cargo_installs_from_a_git_url_serves_as_root_and_as_a_user() {
    let machine = Machine::new();
    let (cargo, repository) = (quote(env!("CARGO")), quote(package_file("..")));
    let target = quote(format!("{}/install", env!("CARGO_TARGET_TMPDIR")));
    machine.run(&format!(
        r#"git clone --quiet --bare {repository} glamour.git
        mkdir cargo; ln -s "${{CARGO_HOME:-$HOME/.cargo}}/registry" cargo/
        get() {{
            CARGO_HOME=$PWD/cargo {cargo} install --locked --git "file://$PWD/glamour.git" "$@"
        }}
        get no-such-package 2>&1 | grep -q 'could not find `no-such-package`'
        get glamour --offline --debug --root /usr/local --target-dir {target}
        rm -r cargo glamour.git
        /usr/local/bin/glamour-admin --version"#
    ));
    let start = format!("/usr/local/bin/glamourd --allow {}", Network::IPV4_SUBNET);
    machine.serves_with([&start, &format!("{AS_USER} {start}")]);
}
