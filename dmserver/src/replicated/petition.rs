//! The rule by which a file's tenures change. It runs at the primary of the file's lock state.

use celldb::ServerId;
use fileset::{Error, Result};
use nfs4d::{Party, Ruling, Tenure, Want};
use serde::{Deserialize, Serialize};

use super::ledger::{Tenures, Title};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Petition {
    pub server: ServerId,
    pub party: Option<Party>,
    pub version: u64,
    pub plea: Plea,
}

/// A tenure here is all that is held at present.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Plea {
    Test(Want),
    Reserve(Tenure, Want),
    Settle(Tenure),
    /// As `Settle`, for what was granted without asking, or has come from a former location.
    Announce(Tenure),
    Adopt,
}

impl Plea {
    pub(super) fn held(&self) -> Option<&Tenure> {
        match self {
            Self::Reserve(held, _) | Self::Settle(held) | Self::Announce(held) => Some(held),
            Self::Test(_) | Self::Adopt => None,
        }
    }
}

impl Petition {
    /// Changes `tenures` unless it refuses. A title that `has_lapsed` gives way.
    pub(super) fn judge(
        &self,
        tenures: &mut Tenures,
        has_lapsed: impl Fn(&Title) -> bool,
    ) -> Result<Ruling> {
        let mut after = tenures.clone();
        let own = after.iter().position(|it| it.is_of(self.server, self.party.as_ref()));
        let own = own.map(|at| after.remove(at));
        if let Some(ruling) = self.check_standing(own.as_ref())? {
            return Ok(ruling);
        }
        if let Plea::Test(want) | Plea::Reserve(_, want) = self.plea {
            for title in &mut after {
                match title.tenure.as_ref().and_then(|it| objection(it, want)) {
                    Some(_) if has_lapsed(title) => title.tenure = None,
                    Some(refusal) => return Ok(refusal),
                    None => {}
                }
            }
        }
        let (tenure, ruling) = match &self.plea {
            Plea::Test(Want::Share { .. }) => (None, Ruling::Granted),
            Plea::Test(_) => return Ok(Ruling::Granted),
            Plea::Reserve(held, want) => (Some(with(held.clone(), *want)), Ruling::Granted),
            Plea::Settle(held) | Plea::Announce(held) => (Some(held.clone()), Ruling::Granted),
            Plea::Adopt => {
                let verifier = |party: &Option<Party>| party.as_ref().map(|it| it.verifier);
                let same_run =
                    own.as_ref().filter(|it| verifier(&it.party) == verifier(&self.party));
                let tenure = same_run.and_then(|it| it.tenure.clone());
                (
                    Some(tenure.clone().unwrap_or_default()),
                    tenure.map_or(Ruling::Granted, Ruling::Adopted),
                )
            }
        };
        after.extend(tenure.map_or(own, |tenure| self.title(tenure)));
        after.sort_by_key(|title| (title.server, title.party.as_ref().map(|it| it.record)));
        *tenures = after;
        Ok(ruling)
    }

    fn title(&self, tenure: Tenure) -> Option<Title> {
        let Self { server, party, version, .. } = self.clone();
        (tenure != Tenure::default()).then_some(Title {
            server,
            party,
            version,
            tenure: Some(tenure),
        })
    }

    /// The ruling, if the petitioner's own title decides it.
    fn check_standing(&self, own: Option<&Title>) -> Result<Option<Ruling>> {
        let holds = self.plea.held().is_some_and(|held| *held != Tenure::default());
        let term = |party: &Option<Party>| party.as_ref().map(|it| it.term.number);
        let in_charge = own.filter(|it| (it.server, &it.party) == (self.server, &self.party));
        Ok(match (in_charge, &self.plea) {
            (Some(title), _) if title.version > self.version => return Err(Error::Busy),
            (Some(_), Plea::Settle(_) | Plea::Announce(_)) if !holds => None,
            (Some(title), _) => title.tenure.is_none().then_some(Ruling::Lost),
            (None, Plea::Reserve(_, Want::Reclaim(_))) => Some(Ruling::Refused(None)),
            (None, Plea::Test(_)) => None,
            (None, _) if self.party.is_none() => None,
            // The rest are for a client that has gone on under another id, or is new.
            (None, Plea::Settle(_) | Plea::Announce(_)) if !holds => Some(Ruling::Granted),
            (None, _) if own.is_some_and(|it| term(&it.party) > term(&self.party)) => {
                Some(Ruling::Lost)
            }
            (None, Plea::Announce(_) | Plea::Adopt) => None,
            (None, _) => holds.then_some(Ruling::Lost),
        })
    }
}

fn with(mut tenure: Tenure, want: Want) -> Tenure {
    match want {
        Want::Lock(lock) => tenure.add(lock),
        Want::Share { deny, .. } => tenure.deny |= deny,
        Want::Reclaim(_) => {}
    }
    tenure
}

/// What is reclaimed is in its server's tenure already.
fn objection(other: &Tenure, want: Want) -> Option<Ruling> {
    match want {
        Want::Lock(lock) => other
            .locks
            .iter()
            .find(|it| it.conflicts_with(lock))
            .map(|it| Ruling::Refused(Some(*it))),
        Want::Share { access, .. } => (other.deny & access != 0).then_some(Ruling::Refused(None)),
        Want::Reclaim(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use nfs4d::{Lock, ServiceId, Term};

    use super::*;

    const A: ServerId = ServerId(1);
    const B: ServerId = ServerId(2);
    const ALL: Lock = Lock { first: 0, last: u64::MAX, is_exclusive: true };
    const REFUSED: Result<Ruling> = Ok(Ruling::Refused(Some(ALL)));
    const GRANTED: Result<Ruling> = Ok(Ruling::Granted);

    fn locked() -> Tenure {
        Tenure { deny: 0, locks: vec![ALL] }
    }

    fn take(want: fn(Lock) -> Want) -> Plea {
        Plea::Reserve(Tenure::default(), want(ALL))
    }

    fn release() -> Plea {
        Plea::Settle(Tenure::default())
    }

    /// A server asks for its own clients, while `gone` has been away for a lease.
    fn ask(
        tenures: &mut Tenures,
        (server, version): (ServerId, u64),
        plea: Plea,
        gone: Option<ServerId>,
    ) -> Result<Ruling> {
        Petition { server, party: None, version, plea }.judge(tenures, |it| Some(it.server) == gone)
    }

    /// For one client of a service address, in a term of the address and a run of the client.
    fn plead(
        tenures: &mut Tenures,
        (server, number, boot): (ServerId, u64, u8),
        plea: Plea,
    ) -> Result<Ruling> {
        let term = Term { service: ServiceId(1), number };
        let party = Party {
            term,
            name: b"client".into(),
            uses_sessions: true,
            verifier: [boot; 8],
            record: number,
        };
        Petition { server, party: Some(party), version: 1, plea }.judge(tenures, |_| false)
    }

    #[test]
    fn a_release_that_comes_late_does_not_end_a_newer_lock() {
        let tenures = &mut Tenures::new();
        assert_eq!(ask(tenures, (A, 2), take(Want::Lock), None), GRANTED);
        assert_eq!(ask(tenures, (A, 1), release(), None), Err(Error::Busy));
        assert_eq!(ask(tenures, (B, 1), take(Want::Lock), None), REFUSED);
    }

    #[test]
    fn a_lock_that_was_taken_away_is_never_reclaimed() {
        let tenures = &mut Tenures::new();
        ask(tenures, (A, 1), take(Want::Lock), None).unwrap();
        assert_eq!(ask(tenures, (B, 1), take(Want::Lock), Some(A)), GRANTED);
        ask(tenures, (B, 2), release(), None).unwrap();
        assert_eq!(ask(tenures, (A, 2), take(Want::Reclaim), None), Ok(Ruling::Lost));
        ask(tenures, (A, 3), release(), None).unwrap();
        assert_eq!(ask(tenures, (A, 4), take(Want::Reclaim), None), Ok(Ruling::Refused(None)));
        assert!(tenures.is_empty());
    }

    #[test]
    fn a_lock_follows_its_client_and_the_last_server_has_no_more_say() {
        let tenures = &mut Tenures::new();
        assert_eq!(plead(tenures, (A, 1, 1), take(Want::Lock)), GRANTED);
        assert_eq!(ask(tenures, (A, 1), take(Want::Lock), None), REFUSED);
        assert_eq!(plead(tenures, (B, 2, 1), Plea::Adopt), Ok(Ruling::Adopted(locked())));
        assert_eq!(plead(tenures, (A, 1, 1), release()), GRANTED);
        assert_eq!(plead(tenures, (A, 1, 1), Plea::Adopt), Ok(Ruling::Lost));
        assert_eq!(ask(tenures, (A, 2), take(Want::Lock), Some(A)), REFUSED);
        plead(tenures, (B, 2, 1), release()).unwrap();
        assert_eq!(plead(tenures, (A, 1, 1), Plea::Settle(locked())), Ok(Ruling::Lost));
        assert!(tenures.is_empty());
    }

    #[test]
    fn a_client_adopts_nothing_that_it_has_forgotten_or_lost() {
        let tenures = &mut Tenures::new();
        plead(tenures, (A, 1, 1), take(Want::Lock)).unwrap();
        assert_eq!(plead(tenures, (B, 2, 2), Plea::Adopt), GRANTED);
        assert!(tenures.is_empty());
        plead(tenures, (A, 3, 2), take(Want::Lock)).unwrap();
        assert_eq!(ask(tenures, (B, 1), take(Want::Lock), Some(A)), GRANTED);
        ask(tenures, (B, 2), release(), None).unwrap();
        assert_eq!(plead(tenures, (B, 4, 2), Plea::Adopt), GRANTED);
    }
}
