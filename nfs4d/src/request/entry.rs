//! How a request gets into a fileset: through its gate, and under its rules.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fileset::{FilesetId, Handle, Name, ObjectRef};
use nfs4_proto::Status;

use super::Request;
use crate::caller::Caller;
use crate::crossings::Crossing;
use crate::junction::covered_id;
use crate::node::{ABSENT_ROOT, Node};
use crate::status::{Result, require};
use crate::{Copies, Fileset, Reach, Rule, Rules, alias};

impl Request<'_> {
    /// It stays in the same hands to the end of the COMPOUND.
    pub(crate) fn fileset(&self, id: FilesetId) -> Result<Arc<Fileset>> {
        require(self.scope.is_none_or(|is_within| is_within(id)), Status::Stale)?;
        let mut passes = self.passes.borrow_mut();
        loop {
            let mut fileset = self.server.cell.fileset(id).ok_or(Status::Stale)?;
            // The others would not respect the locks that were taken here.
            if self.term.is_some() && self.visit.is_none() && fileset.copies == Copies::Behind {
                fileset = Arc::new(Fileset { store: None, arbiter: None, ..(*fileset).clone() });
            }
            match fileset.gate.as_ref().filter(|gate| !passes.iter().any(|it| it.is_for(gate))) {
                // It may have changed hands before we were let in.
                Some(gate) => passes.push(gate.enter().ok_or(Status::Delay)?),
                None => return Ok(fileset),
            }
        }
    }

    pub(crate) fn rule<'f>(&self, fileset: &'f Fileset) -> Result<&'f Rule> {
        self.server.admission.rule(&fileset.rules, (self.call, self.peer))
    }

    pub(crate) fn caller_under(&self, rules: &Rules) -> Result<Caller> {
        let (admission, credential) = (&self.server.admission, &self.call.credential);
        let rule = admission.rule(rules, (self.call, self.peer))?;
        if !self.negotiating {
            admission.check_flavor((rules, rule), self.call.connection.peer, credential)?;
        }
        Caller::new(credential, (rule, &rules.ids))
    }

    pub(crate) fn caller_of_any_flavor(&self, rules: &Rules) -> Result<Caller> {
        let rule = self.server.admission.rule(rules, (self.call, self.peer))?;
        Caller::new(&self.call.credential, (rule, &rules.ids))
    }

    /// The one way into a fileset, so that its rules apply however it is reached.
    pub(crate) fn enter(&self, fileset: Arc<Fileset>, object: ObjectRef) -> Result<Node> {
        let fileset = alias::with_rules_of(fileset, object)?;
        let caller = Rc::new(self.caller_under(&fileset.rules)?);
        let is_nowhere = fileset.store.is_none() && fileset.reach == Reach::Fixed;
        let mut node = Node::new(fileset, object, caller);
        node.is_referral = is_nowhere;
        node.bound_store = self.bound_store(&node.fileset);
        Ok(node)
    }

    /// For a directory that was reached from its parent or child, which another fileset may have.
    pub(crate) fn step(&self, dir: Node) -> Result<Node> {
        if dir.fileset.object_rules.is_some() {
            self.enter(dir.fileset, dir.object)
        } else {
            Ok(dir)
        }
    }

    pub(crate) fn enter_root(&self, id: FilesetId) -> Result<Node> {
        let fileset = self.fileset(id)?;
        let root = fileset.store.as_ref().map_or(ABSENT_ROOT, |store| store.root());
        self.enter(fileset, root)
    }

    pub(crate) fn enter_handle(&mut self, fileset: Arc<Fileset>, handle: Handle) -> Result<Node> {
        require(
            handle.generation == fileset.generation_of(handle.object) || fileset.store.is_none(),
            Status::Stale,
        )?;
        if fileset.kin.is_empty() {
            self.enter(fileset, handle.object)
        } else {
            alias::enter(self, fileset, handle.object)
        }
    }

    /// Follows the junction `name` of `dir`.
    pub(crate) fn cross(&self, dir: &Node, name: &Name, target: FilesetId) -> Result<Node> {
        let mut node = self.enter_root(target)?;
        // Without an answer, the check is left to the operation that uses the root.
        let is_by_name = dir.fileset.junctions.is_direct(dir.object);
        let is_barred =
            || self.check_mount_paths(&node.fileset, Duration::ZERO) == Err(Status::Access);
        require(!(is_by_name && is_barred()), Status::Access)?;
        let junction = covered_id(dir.object, name);
        node.covered = Some(junction);
        if let Reach::Refer { is_offered, can_follow, is_part: false } = node.fileset.reach {
            let (is_here, address) = (node.fileset.store.is_some(), self.call.connection.peer.ip());
            let is_direct = is_here && is_by_name;
            let usual = !(is_here && is_offered && self.visit.is_none());
            let crossing = Crossing { address, within: dir.fileset.id, junction, target };
            let through = self.term.map(|term| term.service);
            node.is_referral = self.server.crossings.answer(crossing, through, |last| {
                !is_direct && last.filter(|_| can_follow).unwrap_or(usual)
            });
        }
        Ok(node)
    }
}
