//! A server's identity, budgets and times.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Config {
    /// Marks this server's families in a pool that others have too. It must be the same at every
    /// start, and differ from theirs.
    pub owner: u64,
    /// For cached metadata and for updates on their way to disk, in all filesets together. File
    /// data is cached by the kernel.
    pub memory_bytes: usize,
    /// How many families may be open while some of them are not in use. Each takes up to 1 MiB
    /// beyond `memory_bytes`, and about 12 descriptors.
    pub open_max: usize,
    /// A family that is not used for this long is closed.
    pub idle_time: Duration,
    /// How long after the start, or a claim, clients may reclaim files that had lost their last name.
    pub reclaim_time: Duration,
    /// How often the one background thread looks for work.
    pub tick: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            owner: 0,
            memory_bytes: 128 << 20,
            open_max: 64,
            idle_time: Duration::from_secs(60),
            reclaim_time: Duration::from_secs(180),
            tick: Duration::from_secs(1),
        }
    }
}
