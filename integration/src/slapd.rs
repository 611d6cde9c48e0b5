//! Running Debian's slapd, with the schema in `dist/ldap`.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;

use crate::process::{print_log, read_log};
use crate::{Host, Process, Scratch, output_of, package_file, wait_until};

const PASSWORD: &str = "two words";

/// A directory on a host: LDAP with StartTLS on port 389, and LDAP inside TLS on port 636.
///
/// Its certificate is for the host's addresses and for [`NAME`](Self::NAME).
pub struct Slapd {
    process: Option<Process>,
    host: Host,
    scratch: Scratch,
}

impl Slapd {
    pub const NAME: &str = "ldap.example.test";
    /// The naming context. Anyone may read it, apart from [`PRIVATE`](Self::PRIVATE).
    pub const BASE: &str = "dc=example,dc=test";
    /// A subtree that can be seen only after a bind, and only over TLS.
    pub const PRIVATE: &str = "ou=private,dc=example,dc=test";
    /// Who may bind, with [`password_file`](Self::password_file), and read everything.
    pub const READER: &str = "cn=reader,dc=example,dc=test";
    const ADMIN: &str = "cn=admin,dc=example,dc=test";

    #[track_caller]
    pub fn start(host: &Host) -> Self {
        let mut server = Self { process: None, host: host.clone(), scratch: Scratch::new() };
        server.make_certificates();
        fs::write(server.scratch.join("slapd.conf"), server.configuration()).expect("cannot write");
        fs::write(server.password_file(), format!("{PASSWORD}\n")).expect("cannot write");
        server.restart();
        let (base, private, reader) = (Self::BASE, Self::PRIVATE, Self::READER);
        server.apply(&format!(
            "dn: {base}\nobjectClass: dcObject\nobjectClass: organization\no: Example\n\n\
             dn: {private}\nobjectClass: organizationalUnit\n\n\
             dn: {reader}\nobjectClass: person\nsn: reader\nuserPassword: {PASSWORD}\n"
        ));
        server
    }

    /// Starts it afresh with the data that it had, whether it was running or not.
    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        let mut command = self.host.command("/usr/sbin/slapd");
        command.args(["-d", "stats", "-h", "ldap:/// ldaps:///", "-f"]);
        command.arg(self.scratch.join("slapd.conf"));
        let log = File::create(self.scratch.join("log")).expect("cannot make a file");
        let mut process = Process::spawn(command.stdin(Stdio::null()).stderr(log));
        wait_until("slapd listens", || {
            assert_eq!(process.exit_status(), None, "slapd ended: {}", self.log());
            let listens = |port| TcpStream::connect((self.host.ipv4(), port)).is_ok();
            self.host.enter(|| listens(389) && listens(636))
        });
        self.process = Some(process);
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Adds the `rnfs` entry `cn=KEY,PARENT`.
    #[track_caller]
    pub fn add(&self, parent: &str, key: &str, locations: &[&str]) {
        let values = String::from_iter(locations.iter().map(|it| format!("fslocations: {it}\n")));
        let classes = "objectClass: applicationProcess\nobjectClass: rnfs";
        self.apply(&format!("dn: cn={key},{parent}\n{classes}\n{values}"));
    }

    /// Makes the changes in `ldif`. A record with no `changetype` is added.
    #[track_caller]
    pub fn apply(&self, ldif: &str) {
        let file = self.scratch.join("change.ldif");
        fs::write(&file, ldif).expect("cannot write");
        let mut command = self.host.command("ldapadd");
        command.env("LDAPNOINIT", "1").args(["-x", "-H", &format!("ldap://{}", self.host.ipv4())]);
        output_of(command.args(["-D", Self::ADMIN, "-w", PASSWORD, "-f"]).arg(file));
    }

    pub fn ca_file(&self) -> PathBuf {
        self.scratch.join("ca.pem")
    }

    pub fn password_file(&self) -> PathBuf {
        self.scratch.join("password")
    }

    /// Every connection and operation since it last started.
    pub fn log(&self) -> String {
        read_log(&self.scratch.join("log"))
    }

    fn configuration(&self) -> String {
        let (dir, schema) =
            (self.scratch.path().display(), package_file("../dist/ldap/rnfs.schema"));
        let (base, private, admin) = (Self::BASE, Self::PRIVATE, Self::ADMIN);
        format!(
            "include /etc/ldap/schema/core.schema\n\
             include {schema:?}\n\
             modulepath /usr/lib/ldap\n\
             moduleload back_mdb\n\
             TLSCertificateFile {dir}/server.pem\n\
             TLSCertificateKeyFile {dir}/server.key\n\
             database mdb\n\
             directory {dir}\n\
             suffix {base}\n\
             rootdn {admin}\n\
             rootpw {PASSWORD:?}\n\
             access to dn.subtree={private} by tls_ssf=128 users read\n\
             access to * by * read\n"
        )
    }

    fn make_certificates(&self) {
        let (name, ipv4, ipv6) = (Self::NAME, self.host.ipv4(), self.host.ipv6());
        let server = format!(
            "-subj /CN={name} -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
             -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=DNS:{name},IP:{ipv4},IP:{ipv6}"
        );
        for arguments in ["-subj /CN=authority -keyout ca.key -out ca.pem", &server] {
            let mut openssl = Command::new("openssl");
            openssl.current_dir(&self.scratch).args(["req", "-x509", "-noenc", "-newkey", "ec"]);
            output_of(openssl.args(["-pkeyopt", "group:P-256"]).args(arguments.split_whitespace()));
        }
    }
}

impl Drop for Slapd {
    fn drop(&mut self) {
        if thread::panicking() {
            print_log("slapd", &self.log());
        }
    }
}
