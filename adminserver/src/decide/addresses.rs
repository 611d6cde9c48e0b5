//! Service addresses: adding, moving and removing them, and what their servers propose.

use std::net::IpAddr;

use celldb::{
    Action, Cidr, Database, Draft, Key, Reassignment, Record, ServerId, ServiceAddress, Standing,
    Step, Write,
};
use fileset::FilesetId;
use names::{Host, Label};
use nfs4d::ServiceId;

use super::{Plan, Result, refuse};

/// Each is in every pulse between its guardians.
const ADDRESSES: usize = 64;

/// A server's own proposal. One that is refused has been overtaken, and writes nothing.
pub(crate) fn reassign(
    database: &Database,
    (address, term): (IpAddr, u64),
    proposal: Reassignment,
) -> Vec<Write> {
    let is_member =
        |id| database.servers.get(&id).is_some_and(|it| it.standing == Standing::Member);
    let decide = |old: &ServiceAddress| match proposal {
        Reassignment::Holder(holder) => is_member(holder).then(|| old.held_by(holder, database)),
        Reassignment::Guardians { from, to } => {
            let is_one_step = from.symmetric_difference(&to).count() == 1 && !to.is_empty();
            (from == old.guardians && is_one_step)
                .then(|| ServiceAddress { guardians: to, ..old.clone() })
        }
    };
    let new = database.addresses.get(&address).filter(|it| it.term == term).and_then(decide);
    Vec::from_iter(new.map(|it| Write::Put(Record::Address(it))))
}

/// For a server that is being removed, which the others will refuse from now on.
pub(super) fn forget_holder(db: &mut Draft, gone: ServerId) {
    for mut address in
        Vec::from_iter(db.addresses.values().filter(|it| it.circle().contains(&gone)).cloned())
    {
        address.guardians.remove(&gone);
        let heir = db.heirs(&address, db.members().map(|it| it.id)).first().copied();
        if let Some(heir) = heir.filter(|_| address.holder == gone) {
            address = address.held_by(heir, db);
        }
        address.home = if address.home == gone { address.holder } else { address.home };
        address.guardians.extend(address.guardians.is_empty().then_some(address.holder));
        db.put(Record::Address(address));
    }
}

/// For a server that has failed to hold the address. Each return to it would be an outage.
pub(super) fn forget_home(db: &mut Draft, ip: IpAddr, failed: ServerId) {
    let Some(address) = db.addresses.get(&ip).filter(|it| it.home == failed).cloned() else {
        return;
    };
    let heir = || db.heirs(&address, address.guardians.iter().copied()).first().copied();
    if let Some(home) = Some(address.holder).filter(|&it| it != failed).or_else(heir) {
        db.put(Record::Address(ServiceAddress { home, ..address }));
    }
}

impl Plan<'_> {
    pub(super) fn add_address(&mut self, cidr: Cidr, on: &Label) -> Result<()> {
        let (ip, server) = (cidr.0.addr(), self.open_server(on)?.id);
        let has_it = |it: &&celldb::Server| {
            [&it.endpoints.advertise, &it.endpoints.peer.host].contains(&&Host::Address(ip))
        };
        if let Some(owner) = self.db.members().find(has_it) {
            refuse!("{ip} is the own address of {}; choose one that no machine has", owner.name);
        }
        if self.db.addresses.contains_key(&ip) {
            refuse!("the cell has {ip} already; `glamour-admin address move {ip} {on}` moves it");
        }
        if self.db.addresses.size() >= ADDRESSES {
            refuse!("the cell has {ADDRESSES} addresses, which is the most");
        }
        self.step(server, Action::CheckAddress { address: ip, is_new: true })?;
        // The same if it is removed and added again, so that its clients still reclaim.
        let id = ServiceId(FilesetId::derive(&[b"address", ip.to_string().as_bytes()]).0);
        let mut address = ServiceAddress {
            cidr,
            id,
            home: server,
            holder: server,
            term: self.db.next_term(),
            last_term: None,
            guardians: [].into(),
        };
        address.guardians = self.db.wanted_guardians(&address);
        self.assign(address);
        Ok(())
    }

    pub(super) fn move_address(&mut self, ip: IpAddr, to: &Label) -> Result<()> {
        let (old, server) = (self.address(ip)?, self.open_server(to)?.id);
        self.step(server, Action::CheckAddress { address: ip, is_new: false })?;
        let moved = if old.holder == server { old } else { old.held_by(server, &self.db) };
        self.assign(ServiceAddress { home: server, ..moved });
        Ok(())
    }

    pub(super) fn remove_address(&mut self, ip: IpAddr) -> Result<()> {
        self.address(ip).map(|_| self.db.delete(Key::Address(ip)))
    }

    fn address(&self, ip: IpAddr) -> Result<ServiceAddress> {
        let Some(address) = self.db.addresses.get(&ip) else {
            refuse!("the cell has no address {ip}; `glamour-admin address list` shows them")
        };
        Ok(address.clone())
    }

    fn assign(&mut self, address: ServiceAddress) {
        self.afterwards
            .push(Step { server: address.holder, action: Action::AwaitAddress(address.ip()) });
        self.db.put(Record::Address(address));
    }
}
