//! Running `glamourd`.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use rustix::process::Signal;

use crate::janitor::Janitor;
use crate::process::{print_log, read_log};
use crate::{Dnsmasq, Host, Process, Scratch, binary, wait_until};

const NFS_PORT: u16 = 2049;

/// Has libfaketime read its file whenever the wall clock is read, and change nothing else.
const FAKETIME: [&str; 4] = [
    "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
    "FAKETIME_NO_CACHE=1",
    "FAKETIME_DONT_FAKE_MONOTONIC=1",
    "NO_FAKE_STAT=1",
];

/// How a [`Daemon`] is started. `--state` and `--listen` are supplied; other flags are as given.
#[must_use]
pub struct DaemonBuilder {
    host: Option<Host>,
    address: SocketAddr,
    pass_listen: bool,
    user: Option<u32>,
    resolv_conf: Option<PathBuf>,
    state_dir: Option<PathBuf>,
    log_file: Option<PathBuf>,
    has_own_clock: bool,
    other_program: Option<PathBuf>,
    /// Commands that each run the rest, and end in the daemon.
    wrappers: Vec<OsString>,
    arguments: Vec<OsString>,
}

impl DaemonBuilder {
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(|argument| argument.as_ref().to_owned()));
        self
    }

    /// `--export NAME=DIR`
    pub fn export(self, name: &str, dir: impl AsRef<Path>) -> Self {
        let mut export = OsString::from(format!("{name}="));
        export.push(dir.as_ref());
        self.args([OsStr::new("--export"), &export])
    }

    /// `--allow RULE`
    pub fn allow(self, rule: &str) -> Self {
        self.args(["--allow", rule])
    }

    /// `--lease SECONDS`
    pub fn lease(self, seconds: u32) -> Self {
        self.args(["--lease", &seconds.to_string()])
    }

    /// Leaves `--listen` out. Only on a host, where the default addresses are the test's own.
    pub fn without_listen(mut self) -> Self {
        assert!(self.host.is_some(), "the machine's own port {NFS_PORT} is not the test's to take");
        self.pass_listen = false;
        self
    }

    /// Runs with `id` as user and group, with no other group and no capability.
    pub fn user(mut self, id: u32) -> Self {
        self.user = Some(id);
        self
    }

    /// Finds only this name server in `/etc/resolv.conf`. Only on a host.
    pub fn resolving_with(mut self, dns: &Dnsmasq) -> Self {
        self.resolv_conf = Some(dns.resolv_conf_file());
        self
    }

    /// Keeps its state in `dir`, which is made if need be, and not in a directory of its own.
    pub fn state_in(mut self, dir: impl AsRef<Path>) -> Self {
        self.state_dir = Some(dir.as_ref().to_owned());
        self
    }

    /// Appends its log to `file`, which outlasts it.
    pub fn log_to(mut self, file: impl AsRef<Path>) -> Self {
        self.log_file = Some(file.as_ref().to_owned());
        self
    }

    /// Has a wall clock that [`Daemon::set_clock_ahead`] can step.
    pub fn with_own_clock(mut self) -> Self {
        self.has_own_clock = true;
        self
    }

    /// Runs another build of `glamourd` than the one under test.
    pub fn program(mut self, program: &Path) -> Self {
        self.other_program = Some(program.to_owned());
        self
    }

    /// Runs it through a command such as `env` or `prlimit`.
    pub fn under(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.wrappers.extend(words.into_iter().map(|word| word.as_ref().to_owned()));
        self
    }

    /// Finds the contents of `file` at the path `target`.
    pub fn seeing(self, file: impl AsRef<Path>, target: &str) -> Self {
        let script =
            format!(r#"mount --bind {} {target} && exec "$@""#, crate::quote(file.as_ref()));
        self.under(["unshare", "--mount", "sh", "-c", &script, "sh"])
    }

    /// Returns when the daemon has printed its `ready` line.
    #[track_caller]
    pub fn start(self) -> Daemon {
        let mut daemon = self.stopped();
        daemon.start();
        daemon
    }

    /// As [`Daemon::start_refused`].
    #[track_caller]
    pub fn refused(self) -> String {
        self.stopped().start_refused()
    }

    /// Has its state directory, and has not been started.
    pub fn stopped(mut self) -> Daemon {
        let scratch = Scratch::new();
        let mut program = self.other_program.take().unwrap_or_else(|| binary("glamourd"));
        let state = self.state_dir.get_or_insert_with(|| scratch.join("state")).clone();
        fs::create_dir_all(&state).expect("cannot make the state directory");
        if self.has_own_clock {
            fs::write(scratch.join("clock"), "+0").expect("cannot make a file");
            let file = format!("FAKETIME_TIMESTAMP_FILE={}", scratch.join("clock").display());
            self = self.under(["env", &file]).under(FAKETIME);
        }
        if self.user.is_some() {
            chown(&state, self.user, self.user).expect("cannot chown the state directory");
            // The build may be in a directory that only its owner can enter.
            fs::copy(&program, scratch.join("glamourd")).expect("cannot copy glamourd");
            program = scratch.join("glamourd");
        }
        Daemon { process: None, clock_memory: None, settings: self, program, scratch }
    }

    fn command(&self, program: &Path, state: &Path) -> Command {
        let mut command = match (&self.host, &self.resolv_conf) {
            (Some(host), Some(file)) => host.command_resolving_with(file, "setpriv"),
            (Some(host), None) => host.command("setpriv"),
            (None, _) => Command::new("setpriv"),
        };
        if let Some(id) = self.user {
            command.args([format!("--reuid={id}"), format!("--regid={id}")]);
            command.args(["--clear-groups", "--inh-caps=-all", "--bounding-set=-all"]);
        }
        command.args(&self.wrappers).arg(program).arg("--state").arg(state);
        if self.pass_listen {
            command.args(["--listen", &self.address.to_string()]);
        }
        command.args(&self.arguments);
        command
    }
}

/// A `glamourd` with a state directory of its own, killed on drop.
///
/// Its log is printed if the test fails. The test also fails if the daemon logged a panic.
pub struct Daemon {
    process: Option<Process>,
    /// Removes the shared memory that libfaketime leaves when its process is killed.
    clock_memory: Option<Janitor>,
    settings: DaemonBuilder,
    program: PathBuf,
    scratch: Scratch,
}

impl Daemon {
    /// A daemon on the NFS port of `host`'s IPv4 address.
    pub fn on(host: &Host) -> DaemonBuilder {
        Self::builder(Some(host.clone()), (host.ipv4(), NFS_PORT).into())
    }

    /// A daemon on a free port of this machine's loopback. It needs no root.
    pub fn on_loopback() -> DaemonBuilder {
        Self::builder(None, free_loopback_address())
    }

    fn builder(host: Option<Host>, address: SocketAddr) -> DaemonBuilder {
        DaemonBuilder {
            host,
            address,
            pass_listen: true,
            user: None,
            resolv_conf: None,
            state_dir: None,
            log_file: None,
            has_own_clock: false,
            other_program: None,
            wrappers: Vec::new(),
            arguments: Vec::new(),
        }
    }

    /// Where NFS is served, also after a restart.
    pub fn address(&self) -> SocketAddr {
        self.settings.address
    }

    pub fn state_dir(&self) -> PathBuf {
        self.settings.state_dir.clone().expect("it is chosen when the daemon is made")
    }

    /// Steps the wall clock to so many seconds ahead of this machine's, or behind it if they are
    /// negative. That holds at once, and after a restart. Monotonic clocks are left alone.
    #[track_caller]
    pub fn set_clock_ahead(&self, seconds: i64) {
        assert!(self.settings.has_own_clock, "the daemon was not made `with_own_clock`");
        let new = self.scratch.join("clock.new");
        fs::write(&new, format!("{seconds:+}")).expect("cannot make a file");
        fs::rename(new, self.scratch.join("clock")).expect("cannot rename a file");
    }

    /// The `ready` line of the latest start.
    pub fn ready_line(&self) -> Option<String> {
        let output = read_log(&self.scratch.join("output"));
        let line = output.split_inclusive('\n').find(|line| line.starts_with("ready"))?;
        line.strip_suffix('\n').map(str::to_owned)
    }

    /// Standard error, from every start so far.
    pub fn log(&self) -> String {
        read_log(&self.log_file())
    }

    fn log_file(&self) -> PathBuf {
        self.settings.log_file.clone().unwrap_or_else(|| self.scratch.join("log"))
    }

    /// The first line of the log that contains `text`, once there is one.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        wait_until(&format!("glamourd logs {text:?}"), || self.log().contains(text));
        self.log().lines().find(|line| line.contains(text)).unwrap_or_default().to_owned()
    }

    /// Starts a stopped daemon with the same flags, state and address, and waits for `ready`.
    #[track_caller]
    pub fn start(&mut self) {
        assert!(self.try_start(), "glamourd ended before it was ready");
    }

    /// As [`Daemon::start`], but returns `false` if the daemon ends before it is ready.
    #[track_caller]
    pub fn try_start(&mut self) -> bool {
        let mut process = self.spawn();
        wait_until("glamourd is ready", || {
            process.exit_status().is_some() || self.ready_line().is_some()
        });
        self.process = process.exit_status().is_none().then_some(process);
        self.process.is_some()
    }

    /// Starts a stopped daemon that must fail, and returns the last line of its log.
    #[track_caller]
    pub fn start_refused(&mut self) -> String {
        let mut process = self.spawn();
        wait_until("glamourd has ended", || {
            assert_eq!(self.ready_line(), None, "glamourd started");
            process.exit_status().is_some()
        });
        assert!(!process.wait().success());
        self.log().lines().last().unwrap_or_default().to_owned()
    }

    /// Starts a stopped daemon, and does not wait for `ready`.
    pub fn launch(&mut self) {
        self.process = Some(self.spawn());
    }

    /// Listens on another address from the next start on.
    pub fn set_address(&mut self, address: SocketAddr) {
        self.settings.address = address;
    }

    /// Replaces the flags, but for `--state` and `--listen`, from the next start on.
    pub fn set_args(&mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        self.settings.arguments = arguments.into_iter().map(|word| word.as_ref().into()).collect();
    }

    #[track_caller]
    fn spawn(&mut self) -> Process {
        assert!(self.process.is_none(), "glamourd is already running");
        let output = File::create(self.scratch.join("output")).expect("cannot make a file");
        let log = File::options().create(true).append(true).open(self.log_file());
        let mut command = self.settings.command(&self.program, &self.state_dir());
        command.stdin(Stdio::null()).stdout(output).stderr(log.expect("cannot make a file"));
        let process = Process::spawn(&mut command);
        self.clock_memory = self.settings.has_own_clock.then(|| {
            let chore = r#"rm -f "/dev/shm/faketime_shm_$1" "/dev/shm/sem.faketime_sem_$1""#;
            Janitor::new(chore, process.id().to_string())
        });
        process
    }

    /// `kill -9`, and waits for the end.
    #[track_caller]
    pub fn kill(&mut self) {
        self.end(Signal::KILL);
    }

    /// As [`Daemon::kill`], for a daemon that may have ended by itself.
    pub fn kill_if_running(&mut self) {
        self.process = None;
    }

    /// SIGTERM, and waits for the end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.end(Signal::TERM)
    }

    /// [`kill`](Self::kill), then [`start`](Self::start).
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    /// For signals that the daemon outlives, such as STOP and CONT.
    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().expect("glamourd is stopped").signal(signal);
    }

    /// Has a debug build stop itself, as by SIGSTOP, when its next migration reaches the phase.
    pub fn stop_when(&self, phase: &str) {
        File::create(self.state_dir().join(format!("stop-when-{phase}")))
            .expect("cannot make a file");
    }

    #[track_caller]
    pub fn wait_until_stopped(&self) {
        let status =
            || fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("no such process");
        wait_until("glamourd has stopped itself", || status().contains("State:\tT"));
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("glamourd is stopped").id()
    }

    /// The most memory that the daemon has had resident since its latest start.
    pub fn peak_rss_bytes(&self) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("no such process");
        let field = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        field.and_then(|kib| kib.trim().parse::<u64>().ok()).expect("glamourd has ended") * 1024
    }

    pub fn open_descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("no such process").count()
    }

    #[track_caller]
    fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.process.take().expect("it was just signalled").wait()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.process = None;
        let log = self.log();
        // A standby that takes over, and a client's retry, can hide a panic. Its message follows its place.
        let is_asked_for =
            |rest: &str| rest.lines().take(2).any(|it| it.contains("a test has asked"));
        let panicked = !log.split("panicked at").skip(1).all(is_asked_for);
        if panicked || thread::panicking() {
            print_log(&format!("glamourd at {}", self.address()), &log);
        }
        assert!(!panicked || thread::panicking(), "glamourd panicked");
    }
}

/// Each daemon gets an address of its own in 127/8, so that nothing takes its port between
/// restarts, and ports that have no flag do not collide.
fn free_loopback_address() -> SocketAddr {
    static DAEMONS: AtomicU32 = AtomicU32::new(0);
    let [_, _, high, low] = std::process::id().to_be_bytes();
    let last = DAEMONS.fetch_add(1, Ordering::Relaxed) % 250 + 2;
    let listener = TcpListener::bind((Ipv4Addr::new(127, high, low, last as u8), 0));
    listener.and_then(|listener| listener.local_addr()).expect("no free port on loopback")
}
