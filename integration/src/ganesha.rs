//! Running Debian's NFS-Ganesha, as another maker's server.

use std::fmt::Display;
use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Stdio;
use std::thread;

use crate::process::{print_log, read_log};
use crate::{Host, Process, Scratch, wait_until};

/// Serves one directory, as `/export`, on the NFS port of a host.
pub struct Ganesha {
    process: Process,
    scratch: Scratch,
}

impl Ganesha {
    #[track_caller]
    pub fn start(host: &Host, dir: &Path) -> Self {
        Self::start_with(host, &directory_backend(dir))
    }

    /// Serves what the `Path` and `FSAL` settings in `backend` name.
    #[track_caller]
    pub fn start_with(host: &Host, backend: &str) -> Self {
        let scratch = Scratch::new();
        let address = host.ipv4();
        let configuration = configuration(address, backend, scratch.path());
        fs::write(scratch.join("conf"), configuration).expect("cannot write");
        let mut command = host.command("/usr/bin/ganesha.nfsd");
        command
            .arg("-F")
            .arg("-f")
            .arg(scratch.join("conf"))
            .arg("-L")
            .arg(scratch.join("log"))
            .arg("-p")
            .arg(scratch.join("pid"));
        let mut process = Process::spawn(command.stdin(Stdio::null()));
        wait_until("Ganesha has started", || {
            let log = read_log(&scratch.join("log"));
            assert_eq!(process.exit_status(), None, "Ganesha ended: {log}");
            log.contains("NFS SERVER INITIALIZED")
                && host.enter(|| TcpStream::connect((address, 2049)).is_ok())
        });
        Self { process, scratch }
    }

    /// Its recovery records go in `own`.
    pub fn configuration(address: impl Display, dir: &Path, own: &Path) -> String {
        configuration(address, &directory_backend(dir), own)
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }
}

fn directory_backend(dir: &Path) -> String {
    format!("Path = \"{}\"; FSAL {{ Name = VFS; }}", dir.display())
}

fn configuration(address: impl Display, backend: &str, own: &Path) -> String {
    let own = own.display();
    format!(
            "NFS_CORE_PARAM {{ Protocols = 4; Bind_addr = {address}; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }}
             NFS_KRB5 {{ Active_krb5 = false; }}
             NFSv4 {{ Graceless = true; RecoveryRoot = \"{own}\"; Only_Numeric_Owners = true; }}
             EXPORT {{ Export_Id = 1; Pseudo = /export; Access_Type = RW; Squash = None;
                       SecType = sys; {backend} }}\n"
        )
}

impl Drop for Ganesha {
    fn drop(&mut self) {
        if thread::panicking() {
            print_log("Ganesha", &read_log(&self.scratch.join("log")));
        }
    }
}
