//! Users and groups, as the system's name service (NSS) knows them.
//!
//! A name service that fails has not said "no such entry". Every function here then gives its last
//! answer, or [`Unavailable`] if there is none. Every function may block.

mod cache;
mod modules;
mod switch;

use std::ffi::CString;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use nix::errno::Errno;
use nix::unistd::{Gid, Group, User, getgrouplist};

use self::cache::Cache;
use self::modules::Key;
use crate::acl::Party;

const NAME_BYTES_MAX: usize = 256;

/// `None` is the answer that there is no such entry.
type Answers<K, V> = LazyLock<Cache<K, Option<V>>>;

static ACCOUNTS: Answers<u32, Arc<Account>> = LazyLock::new(Cache::new);
static IDS: Answers<(Party, String), u32> = LazyLock::new(Cache::new);
static NAMES: Answers<(Party, u32), Arc<str>> = LazyLock::new(Cache::new);

pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot look up users and groups: {0}")]
pub struct Unavailable(String);

type Result<T> = std::result::Result<T, Unavailable>;

/// `None` if there is no such user. The groups are complete.
pub fn account(uid: u32) -> Result<Option<Arc<Account>>> {
    ACCOUNTS.get(uid, Instant::now, || {
        let found = confirmed(User::from_uid(uid.into()), Party::User, Key::Id(uid))?;
        let Some(user) = found else { return Ok(None) };
        Ok(Some(Arc::new(Account { uid, gid: user.gid.as_raw(), groups: groups_of(user)? })))
    })
}

pub fn id(party: Party, name: &str) -> Result<Option<u32>> {
    if name.len() > NAME_BYTES_MAX {
        return Ok(None);
    }
    IDS.get((party, name.into()), Instant::now, || {
        let Ok(terminated) = CString::new(name) else { return Ok(None) };
        let found = match party {
            Party::User => User::from_name(name).map(|it| it.map(|user| user.uid.as_raw())),
            Party::Group => Group::from_name(name).map(|it| it.map(|group| group.gid.as_raw())),
        };
        confirmed(found, party, Key::Name(&terminated))
    })
}

pub fn name(party: Party, id: u32) -> Result<Option<Arc<str>>> {
    NAMES.get((party, id), Instant::now, || {
        let found = match party {
            Party::User => User::from_uid(id.into()).map(|it| it.map(|user| user.name)),
            Party::Group => Group::from_gid(id.into()).map(|it| it.map(|group| group.name)),
        };
        Ok(confirmed(found, party, Key::Id(id))?.map(Arc::from))
    })
}

/// The id of `NAME@DOMAIN` or `NAME` in another server's ACL. The domain must be the one by which
/// this machine's NFS client maps owners, unless the name service knows the name with its domain.
pub(crate) fn id_of_principal(party: Party, principal: &str) -> Result<Option<u32>> {
    match principal.rsplit_once('@') {
        Some((name, domain)) if domain.eq_ignore_ascii_case(&idmap_domain()) => id(party, name),
        _ => id(party, principal),
    }
}

/// As idmapd.conf(5) has it. The default is the domain in the host's name.
fn idmap_domain() -> String {
    let settings = std::fs::read_to_string("/etc/idmapd.conf").unwrap_or_default();
    let mut pairs = settings.lines().filter_map(|line| line.split_once('='));
    let configured = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case("domain"));
    let system = rustix::system::uname();
    let host = system.nodename().to_string_lossy();
    configured.or(host.split_once('.')).map_or("localdomain", |(_, domain)| domain.trim()).into()
}

/// The C library reports only what the last source said, and a source that is down may give ENOENT.
/// So "not found" counts only when every source says so itself.
fn confirmed<T>(found: nix::Result<Option<T>>, party: Party, key: Key) -> Result<Option<T>> {
    match found {
        Ok(Some(entry)) => Ok(Some(entry)),
        // getpwnam(3) allows these errors for "not found".
        Ok(None) | Err(Errno::ENOENT | Errno::ESRCH | Errno::EBADF | Errno::EPERM) => {
            switch::confirm_absence(party, key).map(|()| None)
        }
        Err(cause) => Err(Unavailable(cause.to_string())),
    }
}

/// getgrouplist(3) leaves out the groups of a source that fails, and reports nothing. So the sources
/// are asked directly too. Its own list adds what only nscd, or a walk through all groups, can tell.
fn groups_of(user: User) -> Result<Vec<u32>> {
    let name = CString::new(user.name).map_err(|cause| Unavailable(cause.to_string()))?;
    let listed = getgrouplist(&name, user.gid).map_err(|cause| Unavailable(cause.to_string()))?;
    let mut groups = switch::groups_of(&name, user.gid.as_raw())?;
    groups.extend(listed.into_iter().map(Gid::as_raw));
    groups.sort_unstable();
    groups.dedup();
    Ok(groups)
}
