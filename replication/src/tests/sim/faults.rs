//! What goes wrong, and what the operator does meanwhile.

use super::{Event, Sim};
use crate::tests::host::SavedDisk;
use crate::{Proposal, ServerId, View};

impl Sim {
    pub(in crate::tests) fn cut_power(&mut self, at: ServerId, span_ms: u64) {
        let until_ms = self.now_ms + span_ms;
        let server = self.server(at);
        server.life += 1;
        server.setbacks += 1;
        server.still_until_ms = until_ms;
        server.tickets.clear();
        if !std::mem::replace(&mut server.off, true) {
            self.schedule(span_ms, at, Event::Boot);
        }
        self.jobs.retain(|_, job| job.at != at);
    }

    /// The clock starts again from zero.
    pub(super) fn boot(&mut self, at: ServerId) {
        let unsynced = self.server(at).host.unsynced.len() as u64;
        let lucky = if self.random.chance(50) { 0 } else { self.random.below(unsynced + 1) };
        self.server(at).booted_ms = self.now_ms;
        let now = self.clock(at);
        let server = self.server(at);
        server.off = false;
        server.host.lose_power(now, lucky as usize);
    }

    pub(in crate::tests) fn cut_link(&mut self, from: ServerId, to: ServerId, span_ms: u64) {
        self.server(from).cut_until_ms[to.0 as usize] = self.now_ms + span_ms;
    }

    pub(in crate::tests) fn isolate(&mut self, at: ServerId, span_ms: u64) {
        for other in self.ids() {
            self.cut_link(at, other, span_ms);
            self.cut_link(other, at, span_ms);
        }
    }

    pub(super) fn ids(&self) -> Vec<ServerId> {
        self.servers.iter().map(|server| server.host.id).collect()
    }

    pub(super) fn vary_hardware(&mut self) {
        self.jitter_ms = self.random.pick(&[1, 5, 20]);
        for at in self.ids() {
            self.server(at).fast_percent = self.random.pick(&[0, self.config.drift_percent]);
            let delay_ms = self.random.pick(&[1, 1, 5, 50]);
            self.server(at).delays_ms.fill(delay_ms);
        }
    }

    pub(super) fn strike(&mut self) {
        let ids = self.ids();
        let (one, other) = (self.random.pick(&ids), self.random.pick(&ids));
        let span_ms = 1 + self.random.below(3000);
        match self.random.below(11) {
            0 | 1 => self.cut_power(one, span_ms),
            2 => ids.into_iter().for_each(|at| self.cut_power(at, 1 + span_ms * at.0 % 700)),
            3 => self.server(one).still_until_ms = self.now_ms + span_ms,
            4 => self.cut_link(one, other, span_ms),
            5 => self.isolate(one, span_ms),
            6 => self.loss_percent = self.random.pick(&[0, 2, 10, 30]),
            7 => self.server(one).sync_ms = self.random.pick(&[1, 100, 2500]),
            // An operator who takes a copy away while another is lost has made two faults.
            8 if self.lost_disk.is_some_and(|since| self.view.last_start.epoch <= since) => {}
            8 => _ = self.decide(&Proposal::Place(one)) || self.decide(&Proposal::Unplace(one)),
            9 => self.oust(one),
            _ => ids.into_iter().for_each(|to| self.cut_link(one, to, span_ms)),
        }
    }

    /// Saves a server's disk, or has it come back empty or as it was in an earlier epoch. One disk
    /// at a time does that, and only while others have the fileset too.
    pub(super) fn strike_disk(&mut self) {
        let at = self.random.pick(&self.ids());
        let View { holders, members, started, .. } = &self.view;
        let (last_started, epoch) = (self.view.last_start.epoch, self.view.epoch);
        let is_spared = self.lost_disk.is_some_and(|since| last_started <= since);
        let is_redundant = *started && holders == members && self.view.quorum > 1;
        let saved = self.server(at).host.save_disk();
        let Some(older) = self.server(at).saved_disk.replace(saved) else { return };
        if is_redundant && !is_spared {
            let is_older = older.epoch < last_started && self.random.chance(70);
            let span_ms = 1 + self.random.below(3000);
            self.cut_power(at, span_ms);
            self.server(at).host.replace_disk(if is_older { older } else { SavedDisk::default() });
            self.lost_disk = Some(epoch);
        }
    }

    /// A false suspicion, which comes sooner than any timer would let it.
    fn oust(&mut self, at: ServerId) {
        let members = self.view.members.iter().copied().filter(|member| *member != at).collect();
        self.decide(&Proposal::Reform { epoch: self.view.epoch, members, witnessed: true });
    }

    pub(super) fn mend(&mut self) {
        self.loss_percent = 0;
        for server in &mut self.servers {
            server.cut_until_ms.fill(0);
            server.sync_ms = 1;
        }
    }
}
