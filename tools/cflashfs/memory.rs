//! How the daemon takes its memory. All of this comes before its first thread.

/// The mount's threads take turns to listen. With a heap for each, every one of them would come
/// to hold the room of all the caches.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a limit, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Gives up some speed on a board, where memory is short.
pub fn take_little() {
    // A huge page would turn each thread's buffer for calls into 2 MiB. A kernel that refuses has none.
    let _ = nix::sys::prctl::set_thp_disable(true);
    #[cfg(target_env = "gnu")]
    {
        /// The C library's default. Once it is set, it no longer rises, so large buffers go back to the kernel.
        const LARGE: libc::c_int = 128 << 10;
        // SAFETY: as above.
        unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE) };
    }
}
