//! Keeps glibc's allocator from holding on to memory that the daemon has finished with.
//!
//! By default it has eight heaps for each processor, and each keeps its own peak. Work moves among
//! many threads here, so in a large cell those peaks add up to twice what is ever in use.

#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "rustix has no mallopt")]
pub(crate) fn limit() {
    /// Above a READ or WRITE, whose buffers should be reused, and below a whole database.
    const MAPPED_BYTES: i32 = 4 << 20;
    const SPARE_BYTES: i32 = 16 << 20;
    let heaps = std::thread::available_parallelism().map_or(1, |count| count.get() as i32);
    for (option, value) in [
        (libc::M_ARENA_MAX, heaps),
        (libc::M_MMAP_THRESHOLD, MAPPED_BYTES),
        (libc::M_TRIM_THRESHOLD, SPARE_BYTES),
    ] {
        // SAFETY: it takes two numbers, and no other thread has started.
        unsafe { libc::mallopt(option, value) };
    }
}

#[cfg(not(target_env = "gnu"))]
pub(crate) fn limit() {}
