//! The ballast of a pool that other servers may have too.

use super::pool::Pool;
use crate::Result;

/// Like [`Pool::dig_deep`], but also gives up a ballast that another server has put there.
pub(crate) fn dig_deep(pool: &Pool) -> Result<()> {
    pool.dig_deep()?;
    if pool.room_bytes()? < pool.margin_bytes / 2 { pool.remove_ballast() } else { Ok(()) }
}

/// For a server that has nothing left in the pool. What is still there is others', who need it.
pub(crate) fn leave(pool: &Pool) -> Result<()> {
    let is_in_use = !pool.families()?.is_empty() || pool.holds_blocks()?;
    if is_in_use { Ok(()) } else { pool.remove_ballast() }
}
