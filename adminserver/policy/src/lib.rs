//! Where filesets belong: pure functions from an [`Observation`] of a cell to a new fileset's
//! server ([`choose`]) and to proposed moves, each with its reason ([`plan`]).
//!
//! It has no I/O, no clock and no memory. What keeps it from oscillating is in its rules:
//!
//! - Only the goals of tiers and sites take a fileset out of its tier or site, and neither undoes the other.
//! - A move for load or space leaves its target below the mark at which that would shed either.
//! - A fileset that has moved rests, and those that have never moved go first.

mod addresses;
mod board;
mod load;
mod locations;
mod observation;
mod sites;
mod siting;
mod space;
mod tiers;

use celldb::{Goal, Policy};

use board::Board;
pub use observation::{Address, Fileset, Location, Observation, Pool, Server, Site, reserve_bytes};
pub use siting::{Newcomer, choose};

/// The numbers are indices into the observation's lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Migrate { fileset: usize, from: usize, to: usize },
    Place { fileset: usize, to: usize },
    PlaceWitness { fileset: usize, to: usize },
    MoveAddress { address: usize, to: usize },
}

impl Action {
    pub fn fileset(self) -> Option<usize> {
        match self {
            Self::Migrate { fileset, .. }
            | Self::Place { fileset, .. }
            | Self::PlaceWitness { fileset, .. } => Some(fileset),
            Self::MoveAddress { .. } => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub action: Action,
    pub goal: Goal,
    pub reason: String,
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// The most urgent first. Each counts on those before it, and a fileset is in one at most.
    pub moves: Vec<Move>,
    /// The filesets that are too busy for any one server's share.
    pub hot: Vec<usize>,
    /// What is wanted and cannot be had, in words.
    pub obstacles: Vec<String>,
}

/// Gives up to `most` moves. Whether it is the time for them is for [`may_begin`] to say.
pub fn plan(cell: &Observation, policy: &Policy, most: usize) -> Plan {
    let mut board = Board::new(cell, policy, most);
    for goal in &policy.goals {
        match goal {
            Goal::Locations => locations::rebuild(&mut board),
            Goal::Tiers => tiers::sort(&mut board),
            Goal::Sites => sites::follow(&mut board),
            Goal::Space => space::even_out(&mut board),
            Goal::Load => load::even_out(&mut board),
            Goal::Addresses => addresses::even_out(&mut board),
        }
    }
    board.plan
}

/// A lost location is made again at any hour, since the data is at risk meanwhile.
pub fn may_begin(goal: Goal, policy: &Policy, now: celldb::UnixTime) -> bool {
    goal == Goal::Locations || policy.window.is_none_or(|window| window.contains(now))
}
