//! The life of the process: start, serve, stop.

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use adminserver::Failure;
use celldb::NFS_PORT;
use dmserver::{Identity, Metered};
use fileset::InPlaceStore;
use names::Host;
use nfs4d::{Server, Settings};
use onc_rpc::{Limits, Listeners, Security};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, Signal, geteuid, getrlimit, setrlimit, umask};
use sd_notify::NotifyState;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::flags::Flags;
use crate::limits::Bounds;
use crate::startup::{self, Started};

/// How long a stuck disk may delay the exit, after the connections have had their time.
const EXIT_WAIT: Duration = Duration::from_secs(2);

pub(crate) fn run(flags: &Flags) -> Result<(), Failure> {
    prepare_process();
    let security = crate::security::prepare(flags)?;
    // The cell has threads of its own, so that busy clients cannot make a server look dead.
    let cell_runtime =
        Builder::new_multi_thread().worker_threads(2).thread_name("cell").enable_all().build()?;
    let result = startup::start(flags, cell_runtime.handle())
        .and_then(|started| serve_until_stopped(flags, started, security));
    // Other threads still use it, and end with the process.
    std::mem::forget(cell_runtime);
    result
}

fn prepare_process() {
    crate::heap::limit();
    // The usual soft limit, 1024, is fewer than the connections that we accept.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    // Clients have applied their own, and our files are given their modes explicitly.
    umask(Mode::empty());
}

fn serve_until_stopped(flags: &Flags, started: Started, security: Security) -> Result<(), Failure> {
    let bounds = Bounds::with(&flags.limit);
    let ready = ready_line(flags, &started);
    let Started { node, admin, cell, nfs_listeners, sockets, outlets, .. } = started;
    let tls = security.tls.as_ref().map(|it| it.files().clone());
    node.protections.get_or_init(|| dmserver::Protections { tls, kerberos: security.gss.clone() });
    let (server, program) = node.start_nfs(&Settings {
        lease: flags.lease(),
        incarnation: Identity::new_incarnation(),
        journal: node.state.lock_journal(),
        id_domain: flags.id_domain.clone(),
        host_limits: bounds.host,
    })?;
    if !InPlaceStore::gives_ownership() {
        tracing::info!(
            "running without privileges: new files in exports will belong to uid {}",
            geteuid().as_raw()
        );
    }
    let runtime = Runtime::new()?;
    runtime.spawn(tick(server.clone()));
    sockets.iter().for_each(|socket| tracing::info!("serving NFS on {socket}"));
    let console = outlets.serve(&cell, &node.state)?;
    let (leaving, leader) = (node.clone(), admin.clone());
    // A leader that stopped later would hold up the changes that its own leaving needs.
    let hand_over = move || {
        console.inspect(|console| console.note_stopping());
        leader.resign();
        leaving.hand_over();
    };
    runtime.block_on(serve(program, nfs_listeners, (bounds.rpc, security), &ready, hand_over))?;
    runtime.shutdown_timeout(EXIT_WAIT);
    server.stop();
    admin.resign();
    node.stop()?;
    tracing::info!("stopped");
    Ok(())
}

async fn serve(
    program: Metered,
    listeners: Listeners,
    terms: (Limits, Security),
    ready: &str,
    hand_over: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Under a limit on file sizes, a client's write would otherwise end the process.
    let _ignored = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let told_to_stop = async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        tell_systemd(&[NotifyState::Stopping]);
        // It could fail only by a panic, which ends the process.
        let _ = tokio::task::spawn_blocking(hand_over).await;
    };

    // Nobody need be reading.
    let _ = writeln!(io::stdout(), "{ready}");
    tell_systemd(&[NotifyState::Ready, NotifyState::Status(ready)]);
    onc_rpc::serve(listeners, Arc::new(program), terms, told_to_stop).await
}

/// Does nothing unless systemd has asked for it.
fn tell_systemd(states: &[NotifyState]) {
    sd_notify::notify(states)
        .unwrap_or_else(|cause| tracing::warn!("cannot tell systemd: {cause}"));
}

async fn tick(server: Arc<Server>) {
    loop {
        tokio::time::sleep(Server::TICK).await;
        let server = server.clone();
        // It fails only when the runtime is being shut down.
        let _ = tokio::task::spawn_blocking(move || server.tick()).await;
    }
}

fn ready_line(flags: &Flags, started: &Started) -> String {
    let (endpoints, cell) = (&started.endpoints, &started.cell.member.cell.name);
    let host = match &endpoints.advertise {
        Host::Address(address) if *address == Ipv4Addr::LOCALHOST => "localhost".into(),
        host => host.to_string(),
    };
    let source = match (&flags.export[..], &flags.refer[..]) {
        ([only], []) => format!("{host}:/{cell}/{}", only.name),
        _ => format!("{host}:/{cell}"),
    };
    let port = if endpoints.nfs_port == NFS_PORT {
        String::new()
    } else {
        format!("-o port={} ", endpoints.nfs_port)
    };
    format!("ready: mount -t nfs4 {port}{} /mnt", shell_word(&source))
}

pub(crate) fn shell_word(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/:._-+=,".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
