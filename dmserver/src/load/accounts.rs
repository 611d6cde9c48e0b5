//! One cell's load on this server, by fileset, client and site. The time is an argument.
//!
//! The averages are linear, so those of all servers add up to the cell's, also for a fileset that has moved.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use fileset::{FilesetId, ObjectId};
use names::Label;

use super::rate::{RECENT_HALF_LIFE, Rate, kept};
use super::tally::{Count, OTHERS};

/// Past this, new clients are counted together.
const CLIENTS: usize = 16_384;
const SAMPLES: usize = 256;
/// A smaller load is forgotten.
const TRACE: f64 = 1e-4;

#[derive(Default)]
pub(super) struct Accounts {
    /// Those with any load.
    pub filesets: HashMap<FilesetId, Account>,
    pub clients: HashMap<IpAddr, Rate>,
    pub sites: BTreeMap<Option<Label>, Rate>,
}

#[derive(Default)]
pub(super) struct Account {
    pub recent: Rate,
    /// By the policy's half-life, and by the clients' site.
    pub sustained: BTreeMap<Option<Label>, f64>,
    pub samples: VecDeque<ObjectId>,
}

/// What one client has asked of one fileset.
pub(super) struct Entry {
    pub fileset: FilesetId,
    pub client: IpAddr,
    pub site: Option<Label>,
    pub count: Count,
}

impl Accounts {
    /// Takes in all that has happened in the `elapsed` since the last time.
    pub(super) fn post(&mut self, entries: Vec<Entry>, elapsed: Duration, half_life: Duration) {
        let (recent, sustained) = (kept(elapsed, RECENT_HALF_LIFE), kept(elapsed, half_life));
        self.fade(recent, sustained);
        for Entry { fileset, client, site, count } in entries {
            let amount = Rate { requests: count.requests as f64, bytes: count.bytes as f64 };
            let rate = amount * elapsed.as_secs_f64().max(1e-3).recip();
            let (account, share) = (self.filesets.entry(fileset).or_default(), 1.0 - recent);
            account.recent += rate * share;
            *account.sustained.entry(site.clone()).or_default() += rate.load() * (1.0 - sustained);
            account.samples.extend(count.samples);
            account.samples.drain(..account.samples.len().saturating_sub(SAMPLES));
            let has_room = self.clients.len() < CLIENTS || self.clients.contains_key(&client);
            *self.clients.entry(if has_room { client } else { OTHERS }).or_default() +=
                rate * share;
            *self.sites.entry(site).or_default() += rate * share;
        }
    }

    fn fade(&mut self, recent: f64, sustained: f64) {
        let fade = |rate: &mut Rate| {
            *rate = *rate * recent;
            rate.load() > TRACE
        };
        self.clients.retain(|_, rate| fade(rate));
        self.sites.retain(|_, rate| fade(rate));
        self.filesets.retain(|_, account| {
            // With a long half-life, a light load begins below the trace.
            let is_recent = fade(&mut account.recent);
            account.sustained.values_mut().for_each(|load| *load *= sustained);
            account.sustained.retain(|_, load| is_recent || *load > TRACE);
            is_recent || !account.sustained.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const MINUTE: Duration = Duration::from_secs(60);

    fn entry(client: u32, site: &str, requests: u64, bytes: u64) -> Entry {
        let count = Count { requests, bytes, samples: vec![ObjectId(1)] };
        let client = IpAddr::V4(client.into());
        Entry { fileset: FilesetId(7), client, site: site.parse().ok(), count }
    }

    #[test]
    fn load_rises_by_half_in_a_half_life_and_is_then_forgotten() {
        let mut accounts = Accounts::default();
        for _ in 0..60 {
            accounts.post(
                vec![entry(1, "east", 100, 0), entry(2, "", 10, 10 << 16)],
                SECOND,
                MINUTE,
            );
        }
        let account = &accounts.filesets[&FilesetId(7)];
        assert_eq!(Vec::from_iter(account.sustained.values().map(|it| it.round())), [10.0, 50.0]);
        assert_eq!(account.recent.requests.round(), 110.0);
        assert_eq!(accounts.sites[&"east".parse().ok()].requests.round(), 100.0);
        accounts.post(Vec::new(), 30 * MINUTE, MINUTE);
        assert!(accounts.filesets.is_empty() && accounts.clients.is_empty());
    }

    #[test]
    fn a_crowd_of_clients_takes_bounded_room_and_is_all_counted() {
        let (mut accounts, crowd) = (Accounts::default(), 2 * CLIENTS as u32);
        accounts.post((0..crowd).map(|it| entry(it, "", 1, 0)).collect(), SECOND, MINUTE);
        let account = &accounts.filesets[&FilesetId(7)];
        assert_eq!((accounts.clients.len(), account.samples.len()), (CLIENTS + 1, SAMPLES));
        let total: f64 = accounts.clients.values().map(|it| it.requests).sum();
        assert_eq!(total.round(), account.recent.requests.round());
    }
}
