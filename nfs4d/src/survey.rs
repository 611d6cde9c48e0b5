//! What a COMPOUND as a whole is for, as far as that bears on the accounts and on telling its client of a move.

use nfs4_proto::{Attr, AttrSet, Op, Opcode, Stateid};

use crate::ops::mentions::{named_client, presented};
use crate::state::ClientId;

/// Linux asks for these only while it makes a mount.
const OF_MOUNTING: AttrSet = AttrSet::of(&[Attr::SupportedAttrs, Attr::Maxread, Attr::FsLocations]);

#[derive(Clone, Copy, Default)]
pub(crate) struct Survey {
    /// The first operation that does more than prepare for another, or else the first.
    pub purpose: Option<Opcode>,
    /// It asks whether a handle's fileset is still here, or where it went.
    pub is_enquiry: bool,
    pub is_mounting: bool,
    /// It has an operation that can fail with LEASE_MOVED, RENEW apart.
    pub can_be_told: bool,
    /// On 4.0, the client id that it names.
    pub named: Option<ClientId>,
    /// The first stateid that it has, which on 4.0 may be all that shows its client.
    pub presented: Option<Stateid>,
}

impl Survey {
    pub(crate) fn of<'a>(ops: impl Iterator<Item = &'a Op>) -> Self {
        let (mut survey, mut follows_handle) = (Self::default(), false);
        for op in ops {
            let opcode = op.discriminant();
            if survey.purpose.is_none_or(|it| prepares(it) && !prepares(opcode)) {
                survey.purpose = Some(opcode);
            }
            let is_enquiry = follows_handle && is_enquiry(op);
            survey.is_enquiry |= is_enquiry;
            survey.is_mounting |= !is_enquiry && asks_for(op, OF_MOUNTING);
            survey.can_be_told |= can_be_told(op);
            survey.named = survey.named.or(named_client(op).map(ClientId));
            survey.presented = survey.presented.or(presented(op));
            follows_handle = matches!(op, Op::Putfh(_));
        }
        survey
    }
}

fn prepares(opcode: Opcode) -> bool {
    use Opcode::{Putfh, Putpubfh, Putrootfh, Restorefh, Savefh, Sequence};
    matches!(opcode, Sequence | Putfh | Putrootfh | Putpubfh | Savefh | Restorefh)
}

fn asks_for(op: &Op, any_of: AttrSet) -> bool {
    matches!(op, Op::Getattr(mask) if !AttrSet::from_words(mask).intersection(any_of).is_empty())
}

/// For an operation that comes straight after PUTFH.
pub(crate) fn is_enquiry(op: &Op) -> bool {
    matches!(op, Op::Getfh) || asks_for(op, AttrSet::of(&[Attr::FsLocations]))
}

pub(crate) fn can_be_told(op: &Op) -> bool {
    matches!(op, Op::Read(_) | Op::Write(_) | Op::Open(_))
}
