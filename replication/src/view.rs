//! The fileset's record in the cell's database, and the rule by which it changes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Epoch, Incarnation, Position, ServerId};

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
    /// The members of the last epoch that started, but for those whose disks have lost it since.
    pub holders: Servers,
    /// So many holders have every agreed update among them.
    pub holders_needed: usize,
    /// Of the last epoch that started. A holder whose disk has less than this has lost updates.
    #[serde(default)]
    pub last_start: Start,
    /// No copy is known to have every agreed update, and the fileset is to go on from the best that
    /// is left. While there is no holder, the voters have yet to choose that copy.
    #[serde(default)]
    pub is_forced: bool,
    /// The voters that had updates which the chosen copy lacks, until they are current again.
    #[serde(default, skip_serializing_if = "Servers::is_empty")]
    pub overruled: Servers,
    /// For each voter that is out of the view, where the first epoch without it began. What its
    /// copy has beyond that position is not part of the fileset.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub left_at: BTreeMap<ServerId, Position>,
}

/// How an epoch starts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Start {
    pub epoch: Epoch,
    /// What every member has on disk.
    pub position: Position,
    /// The machines that have reported that.
    pub incarnations: BTreeMap<ServerId, Incarnation>,
}

/// The first four come from locations, and the rest from the operator.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Proposal {
    /// Ends `epoch`. `witnessed` says that the proposer is in touch with the witness.
    Reform {
        epoch: Epoch,
        members: Servers,
        witnessed: bool,
    },
    /// All members of the epoch have the same copy on disk.
    Start(Start),
    /// The server's disk no longer has all that it acknowledged: it is empty, older or damaged.
    DropHolder {
        epoch: Epoch,
        server: ServerId,
    },
    /// Gives a forced view the holder to go on from.
    Appoint {
        epoch: Epoch,
        server: ServerId,
        overruled: Servers,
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
            // A fileset's only copy is right, whatever it has.
            is_forced: locations.len() == 1,
            locations,
            witness,
            quorum: 0,
            holders_needed: 1,
            last_start: Start::default(),
            overruled: Servers::new(),
            left_at: BTreeMap::new(),
        };
        view.quorum = view.majority().min(view.members.len());
        view
    }

    /// The cell's rule: the record that follows from `proposal`.
    pub fn decide(&self, proposal: &Proposal) -> Result<Self, Refusal> {
        let mut next = Self { revision: self.revision + 1, ..self.clone() };
        match *proposal {
            Proposal::Reform { epoch, .. }
            | Proposal::Start(Start { epoch, .. })
            | Proposal::DropHolder { epoch, .. }
            | Proposal::Appoint { epoch, .. }
                if epoch != self.epoch =>
            {
                return Err(Refusal::Outdated);
            }
            Proposal::Reform { ref members, witnessed, .. } => {
                next.members = members.clone();
                next.reform(witnessed)?;
            }
            Proposal::Start(ref start) => next.start(start)?,
            Proposal::DropHolder { server, .. } => next.drop_holder(server)?,
            Proposal::Appoint { server, ref overruled, .. } => next.appoint(server, overruled)?,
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
        next.forget(server);
        next.is_forced |= next.holders.is_empty();
        next.make_do();
        (!next.voters.is_empty()).then_some(next)
    }

    /// The locations and the witness: the servers that run a machine.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> {
        self.locations.iter().copied().chain(self.witness)
    }

    /// The members that can be counted on. One that joins is among them once its epoch has started.
    pub fn current(&self) -> impl Iterator<Item = ServerId> {
        self.members.intersection(&self.holders).copied()
    }

    /// Whether the voters are to choose the copy to go on from.
    pub fn awaits_appointment(&self) -> bool {
        self.is_forced && self.holders.is_empty()
    }

    /// Whether the fileset is to go on from whatever consistent state that server's copy has.
    pub fn has_appointed(&self, server: ServerId) -> bool {
        self.is_forced && self.holders.contains(&server)
    }

    /// Whether that server has the only current copy.
    pub fn depends_on(&self, server: ServerId) -> bool {
        self.holders.iter().eq([&server])
    }

    /// Whether an epoch has started without that server, so that the fileset needs nothing of its copy.
    pub fn goes_on_without(&self, server: ServerId) -> bool {
        self.started && !self.holders.contains(&server)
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
        self.begin_epoch();
        Ok(())
    }

    fn begin_epoch(&mut self) {
        self.epoch.0 += 1;
        self.started = false;
        self.quorum = self.majority().min(self.members.len());
    }

    fn start(&mut self, start: &Start) -> Result<(), Refusal> {
        if self.started || self.holders.is_empty() {
            return Err(Refusal::Outdated);
        }
        (self.started, self.last_start, self.is_forced) = (true, start.clone(), false);
        self.voters.extend(&self.members);
        self.holders = self.members.clone();
        self.holders_needed = self.members.len() - self.quorum + 1;
        self.overruled.retain(|server| !self.members.contains(server));
        // Only a forced view starts from before a position that an earlier one started from.
        let left_at = |server: &ServerId| {
            let earlier = self.left_at.get(server).unwrap_or(&start.position);
            (*server, earlier.common_part(&start.position))
        };
        self.left_at = self.voters.difference(&self.members).map(left_at).collect();
        Ok(())
    }

    fn drop_holder(&mut self, server: ServerId) -> Result<(), Refusal> {
        if !self.holders.remove(&server) {
            return Err(Refusal::Outdated);
        }
        self.members.remove(&server);
        self.is_forced |= self.voters.len() == 1;
        self.make_do();
        Ok(())
    }

    fn appoint(&mut self, server: ServerId, overruled: &Servers) -> Result<(), Refusal> {
        if !self.awaits_appointment() || !self.voters.contains(&server) {
            return Err(Refusal::Outdated);
        }
        (self.holders, self.last_start) = ([server].into(), Start::default());
        self.overruled.extend(overruled.intersection(&self.voters));
        self.make_do();
        Ok(())
    }

    /// Begins an epoch after holders have been lost for good. It has every member that it may need,
    /// and so waits for those that are away.
    fn make_do(&mut self) {
        self.holders_needed = self.holders_needed.min(self.holders.len()).max(1);
        if self.members.intersection(&self.holders).count() < self.holders_needed {
            self.members.extend(&self.holders);
        }
        if self.members.len() + usize::from(self.witness.is_some()) < self.majority() {
            self.members.extend(&self.voters);
        }
        self.begin_epoch();
    }

    /// Returns whether the server was a member or a holder.
    fn forget(&mut self, server: ServerId) -> bool {
        self.locations.remove(&server);
        self.voters.remove(&server);
        self.overruled.remove(&server);
        self.left_at.remove(&server);
        self.members.remove(&server) | self.holders.remove(&server)
    }

    fn unplace(&mut self, server: ServerId) -> Result<(), Refusal> {
        if !self.locations.contains(&server) {
            return Err(Refusal::NotPlaced);
        }
        // With no holder left, this is how the operator accepts the best of the other copies.
        if self.holders.is_empty() {
            let next = self.abandon(server).ok_or(Refusal::NoMajority)?;
            *self = Self { revision: self.revision, ..next };
            return Ok(());
        }
        if self.forget(server) { self.reform(true) } else { Ok(()) }
    }
}
