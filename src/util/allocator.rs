//! Tunes the allocator, to keep the resident size of the process close to the memory that it uses.

#![allow(unsafe_code, reason = "the allocator and the kernel have no safe API for these settings")]

/// Below this memory limit, the pages that the allocator retains for speed would be too large a fraction of it.
const SMALL_LIMIT_BYTES: u64 = 1 << 30;

/// If `limit` is small, disables transparent huge pages and makes the allocator release freed pages immediately.
pub fn fit_to(limit: u64) {
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    if limit < SMALL_LIMIT_BYTES {
        // SAFETY: both only set a flag, and take no pointer.
        unsafe {
            libmimalloc_sys::mi_option_set(PURGE_DELAY, 0);
            #[cfg(target_os = "linux")]
            libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize);
        }
    }
}

/// Releases freed pages now. The allocator otherwise retains them for a second, during which they count towards a
/// container's limit.
pub fn return_freed_pages() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
