//! From flags to a server that is in its cells and ready to serve.

use std::cell::LazyCell;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use adminserver::{AdminServer, Cell, Failure};
use celldb::{Database, Endpoints, Record, Write};
use dmserver::{Hosting, Identity, Node, StateDir, StateError};
use locate::Locator;
use onc_rpc::Listeners;
use tokio::runtime::Handle;

use crate::endpoints::{self, Remembered};
use crate::flags::Flags;
use crate::outlets::Outlets;
use crate::{listen, shared};

pub(crate) struct Started {
    pub node: Arc<Node>,
    pub admin: Arc<AdminServer>,
    /// The cell that the flags are for.
    pub cell: Arc<Cell>,
    pub endpoints: Endpoints,
    pub sockets: Vec<SocketAddr>,
    pub nfs_listeners: Listeners,
    pub outlets: Outlets,
}

/// Whatever can be refused without the cell comes before anything is remembered.
pub(crate) fn start(flags: &Flags, runtime: &Handle) -> Result<Started, Failure> {
    let state = StateDir::open(&shared::state_dir(flags.state.clone())?)?;
    dmserver::exit_on_panic(state.path());
    let identity = Identity::load(&state, flags.name.clone())?;
    let node = Arc::new(Node::new(
        state,
        identity,
        flags.advertise.clone(),
        Locator::new(runtime.clone()),
        flags.lease(),
    )?);
    let declared = dmserver::Flags {
        allow: flags.allow.clone(),
        exports: flags.export.clone(),
        referrals: flags.refer.clone(),
    };
    declared.check(&node)?;
    check_cell_name(flags, &node)?;
    let (nfs_listeners, peer_listeners, endpoints) = bind(flags, &node)?;
    let outlets = Outlets::bind(flags, &node.state)?;
    let admin = Arc::new(AdminServer::new(node.clone(), endpoints.clone(), runtime.clone()));
    for token in &flags.join {
        let allow = if are_for_cell_of(token, flags, &node)? { &flags.allow[..] } else { &[] };
        admin.join(token, allow)?;
    }
    admin.resume_cells()?;
    let cell = choose_cell(flags, &node, &admin)?;
    warn_of_other_cell(flags, &cell);
    let outlets = outlets.for_cell(&cell.member.cell.name)?;
    node.remember_start(endpoints.peer.port, cell.member.cell.id)?;
    let local = peer::bind_local(node.state.path()).map_err(|cause| {
        format!("cannot make the admin socket in {}: {cause}", node.state.path().display())
    })?;
    runtime.block_on(async { peer::serve(admin.clone(), peer_listeners, local) })?;
    // The others first, so that they have let go of a directory that the flags now give to this one.
    for other in admin.cells().iter().filter(|other| !Arc::ptr_eq(other, &cell)) {
        other.enter(dmserver::Flags::default().declare(
            &node,
            &other.member,
            endpoints.clone(),
        )?)?;
    }
    cell.enter(declared.declare(&node, &cell.member, endpoints.clone())?)?;
    node.reconcile(true);
    node.check_exports()?;
    let sockets: Vec<_> =
        nfs_listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?;
    let (nfs_listeners, annex) = Listeners::new(nfs_listeners);
    let command = flags.address_command.as_deref().map(std::path::absolute).transpose()?;
    node.run(admin.clone(), Hosting::new(sockets.clone(), annex, command, &node.state))?;
    Ok(Started { node, admin, cell, endpoints, nfs_listeners, sockets, outlets })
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

/// A database that cannot be read is reported when the cell is started. Its servers are known
/// without it, so that this one listens where the others can bring it a new copy.
fn remembered_cells(node: &Node) -> Vec<Remembered> {
    let memberships =
        node.memberships().into_iter().flatten().filter(|(_, membership)| !membership.removed);
    memberships
        .map(|(cell, own)| {
            let stored = adminserver::stored_database(&node.state.cell_database(cell.id));
            let database = stored.unwrap_or_else(|| {
                let mut known = Database::default();
                let servers = own.roster.servers.into_iter().map(Record::Server);
                servers.for_each(|server| known.apply(Write::Put(server)));
                known
            });
            (own.server, database)
        })
        .collect()
}

/// A first start without `--join` founds a cell, which stays the server's first.
fn warn_of_other_cell(flags: &Flags, cell: &Cell) {
    let own = &cell.member.cell.name;
    let other = flags.join.iter().map(|token| &token.cell).find(|&name| name != own);
    if let Some(other) = other.filter(|_| flags.cell.is_none()) {
        tracing::warn!(
            "this server is in the cell {other}, but also in {own}, which its flags and commands are for; \
             give --cell {other} to glamourd and to glamour-admin to choose the other"
        );
    }
}

/// Before joining, so that a slip does not use a token up.
fn check_cell_name(flags: &Flags, node: &Node) -> Result<(), Failure> {
    let Some(given) = flags.cell.clone() else { return Ok(()) };
    let known = Vec::from_iter(node.memberships()?.into_iter().map(|(cell, _)| cell.name));
    match (&known[..], &flags.join[..]) {
        _ if known.contains(&given) || flags.join.iter().any(|token| token.cell == given) => Ok(()),
        ([], []) => Ok(()),
        ([], [token, ..]) => Err(format!(
            "--cell {given} differs from {}, which the token is for; leave --cell out",
            token.cell
        )
        .into()),
        _ => {
            let known = Vec::from_iter(known.iter().map(|name| name.as_str())).join(" and ");
            let path = node.state.path().into();
            Err(StateError::Renamed { flag: "--cell", given, known, path }.into())
        }
    }
}

/// Whether [`choose_cell`] will choose the token's cell, once this server has joined it.
fn are_for_cell_of(token: &peer::Token, flags: &Flags, node: &Node) -> Result<bool, Failure> {
    let first = node.memberships()?.first().map(|(cell, _)| cell.id);
    Ok(match &flags.cell {
        Some(name) => *name == token.cell,
        None => node.identity().flags_cell.or(first).is_none_or(|id| id.0 == token.anchor.cell()),
    })
}

/// The one that `--cell` names, or else the one that the flags were for last time: exports must
/// never move to another cell's clients unasked. A new server founds it.
fn choose_cell(flags: &Flags, node: &Node, admin: &AdminServer) -> Result<Arc<Cell>, Failure> {
    let (cells, memberships) = (admin.cells(), node.memberships()?);
    let mut known = memberships.iter().map(|(cell, _)| cell);
    let meant = match (&flags.cell, node.identity().flags_cell) {
        (Some(name), _) => known.rfind(|cell| cell.name == *name),
        (None, last) => known.find(|cell| last.is_none_or(|last| cell.id == last)),
    };
    let Some(meant) = meant else {
        return admin.found(flags.cell.clone().map_or_else(|| "local".parse(), Ok)?, Vec::new());
    };
    let declares_nothing =
        flags.allow.is_empty() && flags.export.is_empty() && flags.refer.is_empty();
    let cell = cells
        .iter()
        .find(|cell| cell.member.cell.id == meant.id)
        .or(cells.first().filter(|_| declares_nothing));
    let removed = || {
        format!(
            "this server has been removed from the cell {}; give --join and a new token, or --cell and another of its cells",
            meant.name
        )
    };
    Ok(cell.ok_or_else(removed)?.clone())
}
