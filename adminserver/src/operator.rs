//! Who is asking.

use std::sync::Arc;

use celldb::Authority;
use peer::Fingerprint;

use crate::Cell;

pub(crate) struct Operator {
    pub name: String,
    pub authority: Authority,
    /// The cell and key of a remote caller. The local socket reaches every cell.
    pub credential: Option<(Arc<Cell>, Fingerprint)>,
}
