//! Starts the parts in order, serves, and stops them.

use std::error::Error;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dmserver::{Host, Identity, Plan, StateDir};
use fileset::InPlaceStore;
use nfs4d::{Rules, Server, Settings};
use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::flags::Flags;
use crate::listen::{self, NFS_PORT};

const DEFAULT_LEASE_SECONDS: u32 = 90;
/// How long a stuck disk may delay the exit, after the connections have had their time.
const EXIT_WAIT: Duration = Duration::from_secs(2);

/// Whatever can refuse the settings comes before anything is logged or remembered.
pub(crate) fn run(flags: Flags) -> Result<(), Box<dyn Error>> {
    raise_descriptor_limit();
    let state = StateDir::open(&flags.state.map_or_else(default_state_dir, Ok)?)?;
    let mut identity = Identity::load(&state, flags.cell, flags.name)?;
    let rules = Rules::new(flags.allow);
    let listeners = listen::bind(&flags.listen, &rules)?;
    let plan =
        Plan { exports: flags.export, referrals: flags.refer, rules, advertise: flags.advertise };
    let ready = ready_line(&plan, &identity, listeners[0].local_addr()?);
    let namespace = plan.open(&state, &mut identity)?;
    identity.save(&state)?;
    let settings = Settings {
        lease: Duration::from_secs(flags.lease.unwrap_or(DEFAULT_LEASE_SECONDS).into()),
        incarnation: Identity::new_incarnation(),
        journal: state.lock_journal(),
    };
    let server = Arc::new(Server::new(Arc::new(namespace), &settings)?);
    if !InPlaceStore::gives_ownership() {
        tracing::info!(
            "running without privileges: new files will belong to uid {}",
            geteuid().as_raw()
        );
    }
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(serve(server.clone(), listeners, &ready))?;
    runtime.shutdown_timeout(EXIT_WAIT);
    server.stop();
    tracing::info!("stopped");
    Ok(())
}

async fn serve(server: Arc<Server>, listeners: Vec<TcpListener>, ready: &str) -> io::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let told_to_stop = async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    };
    tokio::spawn(tick(server.clone()));
    for listener in &listeners {
        tracing::info!("serving NFS on {}", listener.local_addr()?);
    }
    // Nobody need be reading.
    let _ = writeln!(io::stdout(), "{ready}");
    onc_rpc::serve(listeners, server, onc_rpc::Limits::default(), told_to_stop).await
}

async fn tick(server: Arc<Server>) {
    loop {
        tokio::time::sleep(Server::TICK).await;
        let server = server.clone();
        if let Err(error) = tokio::task::spawn_blocking(move || server.tick()).await {
            tracing::error!("lease upkeep failed: {error}");
        }
    }
}

fn default_state_dir() -> Result<PathBuf, &'static str> {
    if geteuid().is_root() {
        return Ok("/var/lib/glamour".into());
    }
    let xdg =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = xdg.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(base.ok_or("there is no home directory to keep state in; give --state DIR")?.join("glamour"))
}

/// The usual soft limit, 1024, is fewer than the connections that we accept.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    // If that is refused, we go on with what we have.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

fn ready_line(plan: &Plan, identity: &Identity, address: SocketAddr) -> String {
    let host = match (&plan.advertise, address.ip()) {
        (Some(host), _) => host.to_string(),
        (None, ip) if ip == Ipv4Addr::LOCALHOST => "localhost".into(),
        (None, ip) if ip.is_unspecified() => {
            rustix::system::uname().nodename().to_string_lossy().into()
        }
        (None, ip) => Host::Address(ip).to_string(),
    };
    let source = match (&plan.exports[..], &plan.referrals[..]) {
        ([only], []) => format!("{host}:/{}/{}", identity.cell, only.name),
        _ => format!("{host}:/{}", identity.cell),
    };
    let port = if address.port() == NFS_PORT {
        String::new()
    } else {
        format!("-o port={} ", address.port())
    };
    format!("ready: mount -t nfs4 {port}{} /mnt", shell_word(&source))
}

fn shell_word(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/:._-+=,".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
