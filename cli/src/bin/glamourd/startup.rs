//! From flags to a server that is in its cells and ready to serve.

use std::cell::LazyCell;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use adminserver::{AdminServer, Cell, Failure};
use celldb::Endpoints;
use dmserver::{Identity, Node, StateDir, StateError};
use locate::Locator;
use tokio::runtime::Handle;

use crate::endpoints::{self, Remembered};
use crate::flags::Flags;
use crate::{listen, shared};

pub(crate) struct Started {
    pub node: Arc<Node>,
    pub admin: Arc<AdminServer>,
    /// The cell that the flags are for.
    pub cell: Arc<Cell>,
    pub endpoints: Endpoints,
    pub nfs_listeners: Vec<TcpListener>,
}

/// Whatever can be refused without the cell comes before anything is remembered.
pub(crate) fn start(flags: &Flags, runtime: &Handle) -> Result<Started, Failure> {
    let state = StateDir::open(&shared::state_dir(flags.state.clone())?)?;
    let identity = Identity::load(&state, flags.name.clone())?;
    let node = Arc::new(Node::new(
        state,
        identity,
        flags.advertise.clone(),
        Locator::new(runtime.clone()),
    )?);
    let declared = dmserver::Flags {
        allow: flags.allow.clone(),
        exports: flags.export.clone(),
        referrals: flags.refer.clone(),
    };
    declared.check(&node)?;
    let (nfs_listeners, peer_listeners, endpoints) = bind(flags, &node)?;
    let admin = Arc::new(AdminServer::new(node.clone(), endpoints.clone(), runtime.clone()));
    flags.join.iter().try_for_each(|token| admin.join(token))?;
    admin.resume_cells()?;
    let cell = choose_cell(flags, &node, &admin)?;
    node.remember_peer_port(endpoints.peer.port)?;
    let local = peer::bind_local(node.state.path()).map_err(|cause| {
        format!("cannot make the admin socket in {}: {cause}", node.state.path().display())
    })?;
    runtime.block_on(async { peer::serve(admin.clone(), peer_listeners, local) })?;
    for each in admin.cells() {
        let flags =
            if Arc::ptr_eq(&each, &cell) { declared.clone() } else { dmserver::Flags::default() };
        each.settle_in(&endpoints)?;
        each.declare(flags.declare(&node, &each.member, endpoints.clone())?)?;
    }
    node.reconcile(true);
    node.check_exports()?;
    node.run(admin.clone())?;
    Ok(Started { node, admin, cell, endpoints, nfs_listeners })
}

fn bind(
    flags: &Flags,
    node: &Node,
) -> Result<(Vec<TcpListener>, Vec<TcpListener>, Endpoints), Failure> {
    let remembered = LazyCell::new(|| remembered_cells(node));
    let nfs = listen::bind_nfs(&flags.listen, || endpoints::serves_others(flags, &remembered))?;
    let addresses: Vec<SocketAddr> =
        nfs.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?;
    let peers = listen::bind_peers(&addresses, node.identity().peer_port)?;
    let endpoints =
        endpoints::choose(flags, &addresses, peers[0].local_addr()?.port(), || &remembered);
    Ok((nfs, peers, endpoints))
}

/// What cannot be read is left out here, and reported when the cell is started.
fn remembered_cells(node: &Node) -> Vec<Remembered> {
    let memberships =
        node.memberships().into_iter().flatten().filter(|(_, membership)| !membership.removed);
    memberships
        .filter_map(|(cell, own)| {
            Some((own.server, adminserver::stored_database(&node.state.cell_database(cell.id))?))
        })
        .collect()
}

/// The one that `--cell` names, or the one that `--join` does, or the first. A new server founds it.
fn choose_cell(flags: &Flags, node: &Node, admin: &AdminServer) -> Result<Arc<Cell>, Failure> {
    let cells = admin.cells();
    let is_meant = |cell: &&Arc<Cell>| match (&flags.cell, flags.join.first()) {
        (Some(name), _) => cell.member.cell.name == *name,
        (None, Some(token)) => cell.member.cell.id.0 == token.anchor.cell(),
        (None, None) => true,
    };
    let known =
        Vec::from_iter(node.memberships()?.into_iter().map(|(cell, _)| cell.name.to_string()))
            .join(" and ");
    match (cells.iter().find(is_meant), flags.cell.clone()) {
        (Some(cell), _) => Ok(cell.clone()),
        (None, name) if known.is_empty() => admin.found(name.map_or_else(|| "local".parse(), Ok)?, Vec::new()),
        (None, Some(given)) if !cells.is_empty() => Err(StateError::Renamed { flag: "--cell", given, known }.into()),
        (None, _) => Err(format!("this server has been removed from the cell {known}; to rejoin, give --join and a new token").into()),
    }
}
