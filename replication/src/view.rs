//! The fileset's record in the cell's database, and the rule by which it changes.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Epoch, ServerId};

pub type Servers = BTreeSet<ServerId>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Consistency {
    /// A read anywhere sees every update that was acknowledged anywhere.
    #[default]
    Synchronized,
    /// A read sees updates in causal order, perhaps late.
    Ordered,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct View {
    /// Counts changes to this record, so that a late copy is recognised.
    pub revision: u64,
    pub epoch: Epoch,
    /// False while the members are making their copies equal. No update is made meanwhile.
    pub started: bool,
    pub consistency: Consistency,
    /// Where the operator wants copies.
    pub locations: Servers,
    /// The locations that have ever been current. A first copy in progress raises no majority.
    pub voters: Servers,
    pub witness: Option<ServerId>,
    /// The locations that take part in this epoch.
    pub members: Servers,
    /// How many members must have an update on disk for it to be agreed.
    pub quorum: usize,
    /// The members of the last epoch that started.
    pub holders: Servers,
    /// So many holders have every agreed update among them.
    pub holders_needed: usize,
}

/// The first two come from machines, and the rest from the operator.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Proposal {
    /// Ends `epoch`. `witnessed` says that the proposer is in touch with the witness.
    Reform {
        epoch: Epoch,
        members: Servers,
        witnessed: bool,
    },
    /// All members of `epoch` have the same copy on disk.
    Start {
        epoch: Epoch,
    },
    Place(ServerId),
    Unplace(ServerId),
    SetWitness(Option<ServerId>),
    SetConsistency(Consistency),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the view has changed since this was asked")]
    Outdated,
    #[error("the server is not a location of the fileset")]
    NotPlaced,
    #[error("the server is already a location or the witness of the fileset")]
    AlreadyPlaced,
    #[error("the remaining locations would not be a majority: bring another back first")]
    NoMajority,
    #[error(
        "the remaining locations may lack acknowledged updates: bring a current one back first"
    )]
    StaleCopies,
}

impl View {
    /// The first view of a fileset whose `locations` have equal copies: as a rule there is one.
    pub fn new(locations: Servers, witness: Option<ServerId>, consistency: Consistency) -> Self {
        let mut view = Self {
            revision: 1,
            epoch: Epoch(1),
            started: false,
            consistency,
            voters: locations.clone(),
            members: locations.clone(),
            holders: locations.clone(),
            locations,
            witness,
            quorum: 0,
            holders_needed: 1,
        };
        view.quorum = view.majority().min(view.members.len());
        view
    }

    /// The cell's rule: the record that follows from `proposal`.
    pub fn decide(&self, proposal: &Proposal) -> Result<Self, Refusal> {
        let mut next = Self { revision: self.revision + 1, ..self.clone() };
        match *proposal {
            Proposal::Reform { epoch, .. } | Proposal::Start { epoch } if epoch != self.epoch => {
                return Err(Refusal::Outdated);
            }
            Proposal::Reform { ref members, witnessed, .. } => {
                next.members = members.clone();
                next.reform(witnessed)?;
            }
            Proposal::Start { .. } => next.start()?,
            Proposal::Place(server) | Proposal::SetWitness(Some(server)) if self.has(server) => {
                return Err(Refusal::AlreadyPlaced);
            }
            Proposal::Place(server) => next.locations.extend([server]),
            Proposal::Unplace(server) => next.unplace(server)?,
            Proposal::SetWitness(witness) => {
                next.witness = witness;
                next.reform(true)?;
            }
            Proposal::SetConsistency(consistency) => {
                next.consistency = consistency;
                next.reform(true)?;
            }
        }
        Ok(next)
    }

    /// The view without a server that is gone for good, at any price: updates that only it had are
    /// lost. `None` if no other has ever had a whole copy.
    pub fn abandon(&self, server: ServerId) -> Option<Self> {
        let mut next = Self { revision: self.revision + 1, ..self.clone() };
        next.witness.take_if(|witness| *witness == server);
        for servers in [&mut next.locations, &mut next.voters, &mut next.members, &mut next.holders]
        {
            servers.remove(&server);
        }
        if next.holders.is_empty() {
            next.holders.insert(*next.voters.first()?);
        }
        next.holders_needed = next.holders_needed.min(next.holders.len());
        if next.members.intersection(&next.holders).count() < next.holders_needed {
            next.members.extend(&next.holders);
        }
        if next.members.len() + usize::from(next.witness.is_some()) < next.majority() {
            next.members.extend(&next.voters);
        }
        next.reform(true).ok().map(|()| next)
    }

    /// The locations and the witness: the servers that run a machine.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> {
        self.locations.iter().copied().chain(self.witness)
    }

    /// The members that can be counted on. One that joins is among them once its epoch has started.
    pub fn current(&self) -> impl Iterator<Item = ServerId> {
        self.members.intersection(&self.holders).copied()
    }

    /// Whether the fileset could go on if these servers were lost now.
    pub fn survives(&self, lost: &Servers) -> bool {
        let members = self.voters.difference(lost).copied().collect();
        let witnessed = self.witness.is_some_and(|witness| !lost.contains(&witness));
        self.members.is_disjoint(lost)
            || self.decide(&Proposal::Reform { epoch: self.epoch, members, witnessed }).is_ok()
    }

    pub(crate) fn has(&self, server: ServerId) -> bool {
        self.locations.contains(&server) || self.witness == Some(server)
    }

    fn majority(&self) -> usize {
        (self.voters.union(&self.members).count() + usize::from(self.witness.is_some())) / 2 + 1
    }

    fn reform(&mut self, witnessed: bool) -> Result<(), Refusal> {
        if !self.members.is_subset(&self.locations) {
            return Err(Refusal::NotPlaced);
        }
        if self.members.len() + usize::from(witnessed && self.witness.is_some()) < self.majority() {
            return Err(Refusal::NoMajority);
        }
        if self.members.intersection(&self.holders).count() < self.holders_needed {
            return Err(Refusal::StaleCopies);
        }
        self.epoch.0 += 1;
        self.started = false;
        self.quorum = self.majority().min(self.members.len());
        Ok(())
    }

    fn start(&mut self) -> Result<(), Refusal> {
        if self.started {
            return Err(Refusal::Outdated);
        }
        self.started = true;
        self.voters.extend(&self.members);
        self.holders = self.members.clone();
        self.holders_needed = self.members.len() - self.quorum + 1;
        Ok(())
    }

    fn unplace(&mut self, server: ServerId) -> Result<(), Refusal> {
        if !self.locations.remove(&server) {
            return Err(Refusal::NotPlaced);
        }
        self.voters.remove(&server);
        let counted = self.members.remove(&server) | self.holders.remove(&server);
        if counted { self.reform(true) } else { Ok(()) }
    }
}
