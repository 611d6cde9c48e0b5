//! Users and groups, by the system's name service. Its answers are kept for a minute.

use std::ffi::CString;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fileset::acl::Party;
use hashlink::LruCache;
use nfs4_proto::Status;
use nix::errno::Errno;
use nix::unistd::{Gid, Group, User, getgrouplist};
use parking_lot::Mutex;

use crate::status::Result;

const KEPT_MAX: usize = 16_384;
const AGE_MAX: Duration = Duration::from_secs(60);
const NAME_BYTES_MAX: usize = 256;

pub(crate) struct Account {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

/// Every call may block. A name service that fails gives DELAY: without a user's groups, an entry that
/// denies one of them would be missed.
#[derive(Default)]
pub(crate) struct Users {
    /// What follows the `@` in the names of owners.
    pub domain: Option<String>,
    accounts: Kept<u32, Arc<Account>>,
    ids: Kept<(Party, String), u32>,
    names: Kept<(Party, u32), Arc<str>>,
}

struct Kept<K, V>(Mutex<LruCache<K, (Instant, Option<V>)>>);

impl Users {
    pub(crate) fn new(domain: Option<String>) -> Self {
        Self { domain, ..Self::default() }
    }

    pub(crate) fn account(&self, uid: u32) -> Result<Option<Arc<Account>>> {
        self.accounts.get(uid, || {
            let Some(user) = User::from_uid(uid.into())? else { return Ok(None) };
            let groups =
                getgrouplist(&CString::new(user.name).map_err(|_| Errno::ENOENT)?, user.gid)?;
            let groups = groups.into_iter().map(Gid::as_raw).collect();
            Ok(Some(Arc::new(Account { uid, gid: user.gid.as_raw(), groups })))
        })
    }

    pub(crate) fn id(&self, party: Party, name: &str) -> Result<Option<u32>> {
        if name.len() > NAME_BYTES_MAX {
            return Ok(None);
        }
        self.ids.get((party, name.into()), || match party {
            Party::User => Ok(User::from_name(name)?.map(|it| it.uid.as_raw())),
            Party::Group => Ok(Group::from_name(name)?.map(|it| it.gid.as_raw())),
        })
    }

    pub(crate) fn name(&self, party: Party, id: u32) -> Result<Option<Arc<str>>> {
        self.names.get((party, id), || match party {
            Party::User => Ok(User::from_uid(id.into())?.map(|it| it.name.into())),
            Party::Group => Ok(Group::from_gid(id.into())?.map(|it| it.name.into())),
        })
    }
}

impl<K: Hash + Eq, V> Default for Kept<K, V> {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(KEPT_MAX)))
    }
}

impl<K: Hash + Eq, V: Clone> Kept<K, V> {
    fn get(&self, key: K, ask: impl FnOnce() -> nix::Result<Option<V>>) -> Result<Option<V>> {
        if let Some((_, value)) = self.0.lock().get(&key).filter(|it| it.0.elapsed() < AGE_MAX) {
            return Ok(value.clone());
        }
        let value = match ask() {
            Ok(value) => value,
            // getpwnam(3) allows these for "not found".
            Err(Errno::ENOENT | Errno::ESRCH | Errno::EBADF | Errno::EPERM) => None,
            Err(cause) => {
                tracing::warn!("the name service fails: {cause}");
                return Err(Status::Delay);
            }
        };
        self.0.lock().insert(key, (Instant::now(), value.clone()));
        Ok(value)
    }
}
