//! GlusterFS with three copies, behind NFS-Ganesha, from Debian's packages.

use std::fs;
use std::process::{Command, Stdio};

use integration::{Ganesha, Host, Network, Process, Scratch, wait_until};

use super::rig::Export;

/// Gives a `glusterd` its own state, sockets and logs, in the directory `$0`.
const START: &str = r#"cd "$0"; mkdir -p lib log run/gluster brick /var/lib/glusterd /var/log/glusterfs
    mount --bind lib /var/lib/glusterd; mount --bind log /var/log/glusterfs; mount --bind run /run
    exec glusterd --no-daemon"#;

/// The fields are in the order in which they must be dropped.
pub(super) struct Gluster {
    pub export: Export,
    _ganesha: Ganesha,
    _servers: [Server; 3],
}

struct Server {
    host: Host,
    process: Process,
    dir: Scratch,
}

impl Server {
    /// Its bricks leave its process group, so a namespace of process ids ends them with it.
    fn start(network: &Network, name: &str) -> Self {
        let (host, dir) = (network.host(name), Scratch::new());
        let mut command = host.command("unshare");
        command.args(["--pid", "--kill-child", "--mount-proc", "sh", "-ec", START]).arg(dir.path());
        let process = Process::spawn(command.stdin(Stdio::null()));
        wait_until("glusterd listens", || dir.join("run/glusterd.socket").exists());
        Self { host, process, dir }
    }

    /// `glusterd` refuses commands until it and its peers are ready.
    fn run(&self, line: &str) {
        let (mut command, pid) = (Command::new("nsenter"), self.process.id());
        command.args(["--mount", "--net", "--target", &pid.to_string()]);
        command.arg(format!("--pid=/proc/{pid}/ns/pid_for_children"));
        command.args(["gluster", "--mode=script"]).args(line.split(' '));
        wait_until(&format!("`gluster {line}` succeeds"), || {
            command.output().expect("cannot run nsenter").status.success()
        });
    }
}

impl Gluster {
    pub(super) fn start(network: &Network) -> Self {
        assert!(
            fs::exists("/usr/sbin/glusterd").is_ok_and(|exists| exists),
            "first run: apt install glusterfs-server nfs-ganesha-gluster"
        );
        let servers = ["gluster1", "gluster2", "gluster3"].map(|name| Server::start(network, name));
        let [first, others @ ..] = &servers;
        others.iter().for_each(|it| first.run(&format!("peer probe {}", it.host.ipv4())));
        let brick = |it: &Server| format!("{}:{}", it.host.ipv4(), it.dir.join("brick").display());
        let bricks = servers.each_ref().map(brick).join(" ");
        first.run(&format!("volume create three replica 3 {bricks} force"));
        first.run("volume start three");
        let host = network.host("ganesha");
        let backend = format!(
            "Path = /; FSAL {{ Name = GLUSTER; Hostname = \"{}\"; Volume = three; }}",
            first.host.ipv4()
        );
        let ganesha = Ganesha::start_with(&host, &backend);
        let export = Export::new("GlusterFS", (&host, host.ipv4()), ganesha.pid(), "/export");
        Self { export, _ganesha: ganesha, _servers: servers }
    }
}
