//! Keeps the memory that the process occupies close to the memory that it uses.

#![allow(unsafe_code, reason = "the allocator and the kernel have no safe way to say these")]

/// Below this limit, what the allocator holds back for speed would be too large a part of it.
const TIGHT_LIMIT: u64 = 1 << 30;

/// Under a tight limit, gives up huge pages and returns freed pages at once.
pub fn fit_to(limit: u64) {
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    if limit < TIGHT_LIMIT {
        // SAFETY: both only set a flag, and take no pointer.
        unsafe {
            libmimalloc_sys::mi_option_set(PURGE_DELAY, 0);
            #[cfg(target_os = "linux")]
            libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize);
        }
    }
}

/// The allocator keeps freed pages for a second, and a container's limit counts them.
pub fn return_freed_pages() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
