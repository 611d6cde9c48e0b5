//! The ACLs that were used last, since nearly every request needs one or needs to know that there is none.

use std::sync::{Arc, LazyLock};

use fileset::acl::Acl;
use fileset::{Attrs, Change, Error, Store, Timestamp};
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::state::FileKey;
use crate::status::{OrStatus, Result};

const KEPT_MAX: usize = 32_768;
const KEPT_ENTRIES_MAX: usize = 32;
/// In place, a direct change may leave the change value as it was for up to this long.
const GRAIN_SECONDS: i64 = 2;

type Kept = LruCache<FileKey, (Change, Option<Arc<Acl>>)>;

static KEPT: LazyLock<Mutex<Kept>> = LazyLock::new(|| Mutex::new(LruCache::new(KEPT_MAX)));

/// It is no older than `attrs`.
pub(crate) fn acl_of(store: &dyn Store, attrs: &Attrs) -> Result<Option<Arc<Acl>>> {
    let key = FileKey { space: store.space(), object: attrs.object };
    if let Some((_, acl)) = KEPT.lock().get(&key).filter(|(change, _)| *change == attrs.change) {
        return Ok(acl.clone());
    }
    let is_settled = attrs.changed.seconds < Timestamp::now().seconds - GRAIN_SECONDS;
    let damaged = |_| Error::Io(format!("the ACL of object {} is damaged", attrs.object.id.0));
    let acl = match store.xattr(attrs.object, Acl::KEY) {
        Err(Error::NoXattr | Error::Unsupported) => None,
        stored => Some(Arc::new(
            stored.and_then(|it| Acl::from_stored(&it).map_err(damaged)).or_status()?,
        )),
    };
    let is_small = acl.as_ref().is_none_or(|it| it.entry_count() <= KEPT_ENTRIES_MAX);
    if is_small && (is_settled || store.abilities().acls) {
        KEPT.lock().insert(key, (attrs.change, acl.clone()));
    }
    Ok(acl)
}
