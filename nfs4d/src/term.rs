//! What names a service address, and one server's time with it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{ServiceIdentity, wire};

const OWNER_PREFIX: &str = "glamour address ";

/// A service address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServiceId(pub u64);

/// One server's time with a service address. A later one has a greater number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Term {
    pub service: ServiceId,
    pub number: u64,
}

impl ServiceId {
    /// Lock journals have the owner, so its spelling is a stored format.
    pub(crate) fn identity(self) -> ServiceIdentity {
        let owner: Arc<[u8]> = format!("{OWNER_PREFIX}{:016x}", self.0).into_bytes().into();
        ServiceIdentity { scope: owner.clone(), owner }
    }

    /// `None` for the owner of a server's own addresses.
    pub(crate) fn of(owner: &[u8]) -> Option<Self> {
        let digits = str::from_utf8(owner.strip_prefix(OWNER_PREFIX.as_bytes())?).ok()?;
        u64::from_str_radix(digits, 16).ok().map(Self)
    }
}

impl From<Term> for wire::Term {
    fn from(Term { service, number }: Term) -> Self {
        Self { service: service.0, number }
    }
}

impl From<wire::Term> for Term {
    fn from(wire::Term { service, number }: wire::Term) -> Self {
        Self { service: ServiceId(service), number }
    }
}
