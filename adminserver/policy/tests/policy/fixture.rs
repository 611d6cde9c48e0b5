//! Makes cells, and carries plans out on them.

use celldb::{Policy, Tier, default_pool};
use policy::{Action, Fileset, Location, Observation, Pool, Server, plan};

pub(crate) const GIB: u64 = 1 << 30;
pub(crate) const EAST: usize = 0;
pub(crate) const WEST: usize = 1;

/// The servers are `s0`, `s1` and so on, with 1000 GiB each.
pub(crate) fn cell(servers: usize) -> Observation {
    let pool = Pool { name: default_pool(), total_bytes: 1000 * GIB, available_bytes: 1000 * GIB };
    let server = |index| Server {
        name: format!("s{index}").parse().unwrap(),
        site: None,
        tier: Tier::Fast,
        is_open: true,
        pools: vec![pool.clone()],
    };
    Observation {
        sites: ["east", "west", "north", "south"].map(|it| it.parse().unwrap()).into(),
        servers: (0..servers).map(server).collect(),
        ..Observation::default()
    }
}

/// Adds the fileset `fN`, with so much load at each of its servers.
pub(crate) fn add<'a>(
    cell: &'a mut Observation,
    servers: &[usize],
    load: f64,
    bytes: u64,
) -> &'a mut Fileset {
    servers.iter().for_each(|&it| cell.servers[it].pools[0].available_bytes -= bytes);
    let name = format!("f{}", cell.filesets.len()).parse().unwrap();
    let locations = servers.iter().map(|&server| Location { server, pool: 0, load }).collect();
    cell.filesets.push(Fileset { bytes: Some(bytes), ..Fileset::new(name, locations) });
    cell.filesets.last_mut().unwrap()
}

pub(crate) fn actions(cell: &Observation) -> Vec<Action> {
    plan(cell, &Policy::default(), 1000).moves.iter().map(|it| it.action).collect()
}

pub(crate) fn migration(fileset: usize, from: usize, to: usize) -> Action {
    Action::Migrate { fileset, from, to }
}

/// The fileset has rested at once, so only the rules keep it from moving again.
pub(crate) fn apply(cell: &mut Observation, action: Action) -> usize {
    let Action::Migrate { fileset: index, from, to } = action else { panic!("{action:?}") };
    let fileset = &mut cell.filesets[index];
    assert!(!fileset.involves(to) && !fileset.is_pinned);
    fileset.locations.iter_mut().find(|at| at.server == from).unwrap().server = to;
    fileset.moved_seconds = Some(u64::MAX);
    cell.servers[from].pools[0].available_bytes += fileset.bytes.unwrap();
    cell.servers[to].pools[0].available_bytes -= fileset.bytes.unwrap();
    index
}

pub(crate) fn loads(cell: &Observation) -> Vec<f64> {
    let mut loads = vec![0.0; cell.servers.len()];
    cell.filesets.iter().flat_map(|it| &it.locations).for_each(|at| loads[at.server] += at.load);
    loads
}
