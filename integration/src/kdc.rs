//! MIT's key distribution centre, on a host of its own.

use std::fs;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::{DaemonBuilder, Guest, Host, Process, Scratch, output_of, wait_until};

/// Each one's password is its name.
const ACCOUNTS: &str = "ann:x:1001:1001::/:/bin/sh\nbob:x:1002:1002::/:/bin/sh\n";
const GROUPS: &str = "ann:x:1001:\nbob:x:1002:\nstaffers:x:1500:ann\n";

/// The realm `EXAMPLE.TEST`, with the users ann (1001, in staffers, 1500) and bob (1002), and the
/// principal ghost, who has no account.
pub struct Kdc {
    _process: Process,
    dir: Scratch,
    /// Lines of `/etc/hosts`.
    hosts: String,
}

impl Kdc {
    /// Every server gets the keys of all the addresses.
    pub fn start(host: &Host, addresses: &[String]) -> Self {
        let dir = Scratch::new();
        let write = |name, text: String| fs::write(dir.join(name), text).expect("cannot write");
        write("krb5.conf", configuration(host, &dir));
        for (name, more) in [("passwd", ACCOUNTS), ("group", GROUPS)] {
            write(name, fs::read_to_string(format!("/etc/{name}")).expect("cannot read") + more);
        }
        let command = |program| {
            let mut command: Command = host.command(program);
            command
                .env("KRB5_CONFIG", dir.join("krb5.conf"))
                .env("KRB5_KDC_PROFILE", dir.join("krb5.conf"));
            command
        };
        output_of(command("kdb5_util").args(["create", "-s", "-P", "master"]));
        let admin = |words: &[&str]| output_of(command("kadmin.local").args(words));
        ["ann", "bob", "ghost"].iter().for_each(|name| _ = admin(&["addprinc", "-pw", name, name]));
        let names =
            Vec::from_iter((0..addresses.len()).map(|at| format!("server{at}.example.test")));
        let services = names.iter().map(|name| (format!("nfs/{name}"), "servers.keytab"));
        for (principal, keytab) in
            services.chain([("host/client.example.test".into(), "client.keytab")])
        {
            admin(&["addprinc", "-randkey", &principal]);
            admin(&["ktadd", "-k", &dir.join(keytab).to_string_lossy(), &principal]);
        }
        let process = Process::spawn(command("krb5kdc").arg("-n").stderr(Stdio::null()));
        wait_until("the KDC listens", || {
            host.enter(|| TcpStream::connect((host.ipv4(), 88))).is_ok()
        });
        let hosts =
            addresses.iter().zip(&names).map(|(address, name)| format!("{address} {name}\n"));
        Self { _process: process, hosts: hosts.collect(), dir }
    }

    pub fn enrol_server(&self, daemon: DaemonBuilder) -> DaemonBuilder {
        let setting = |name, file| format!("{name}={}", self.dir.join(file).display());
        let settings = [
            setting("KRB5_CONFIG", "krb5.conf"),
            setting("KRB5_KTNAME", "servers.keytab"),
            setting("KRB5RCACHEDIR", ""),
        ];
        let daemon = daemon.under(["env"]).under(settings);
        daemon
            .seeing(self.dir.join("passwd"), "/etc/passwd")
            .seeing(self.dir.join("group"), "/etc/group")
    }

    /// Starts `rpc.gssd`. Nobody has a ticket yet.
    pub fn enrol_client(&self, guest: &mut Guest) {
        guest.never_reuse();
        let [conf, keytab, passwd, group] = ["krb5.conf", "client.keytab", "passwd", "group"]
            .map(|it| guest.give(&self.dir.join(it)));
        guest.run(&format!(
            "rm -f /etc/hosts /etc/resolv.conf; touch /etc/resolv.conf
             echo -n client.example.test >/proc/sys/kernel/hostname
             echo '{}{} client.example.test' >/etc/hosts
             printf '[General]\\nDomain = example.test\\n' >/etc/idmapd.conf
             cp {conf} /etc/krb5.conf; cp {keytab} /etc/krb5.keytab
             cp {passwd} /etc/passwd; cp {group} /etc/group
             modprobe -a rpcsec_gss_krb5 cts
             mount --mkdir -t rpc_pipefs rpc_pipefs /run/rpc_pipefs
             rpc.gssd -p /run/rpc_pipefs </dev/null &>/dev/null",
            self.hosts,
            guest.port().ipv4(),
        ));
    }
}

fn configuration(host: &Host, dir: &Scratch) -> String {
    let (address, dir) = (host.ipv4(), dir.path().display());
    format!(
        "[libdefaults]
         default_realm = EXAMPLE.TEST
         dns_lookup_kdc = false
         dns_canonicalize_hostname = false
         rdns = false
         [domain_realm]
         .example.test = EXAMPLE.TEST
         [realms]
         EXAMPLE.TEST = {{
         kdc = {address}
         database_name = {dir}/principals
         key_stash_file = {dir}/stash
         }}\n"
    )
    .replace("\n         ", "\n")
}
