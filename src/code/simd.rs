//! Lets the compiler use wider vectors than every processor of the target has.

/// Whether the rewrite codes have their fast forms, which are a tenth of the daemon's size. The cells are the same.
pub(super) const FAST_CODES: bool = cfg!(feature = "fast-codes");

/// Runs `work` with AVX-512 or AVX2 if the processor has one. Only what is inlined into `work` gains.
#[inline(always)]
pub(crate) fn widest<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if FAST_CODES && is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vl") {
        #[target_feature(enable = "avx512bw,avx512vl")]
        fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: the features have just been detected.
        return unsafe { with_avx512(work) };
    }
    #[cfg(target_arch = "x86_64")]
    if FAST_CODES && is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: the feature has just been detected.
        return unsafe { with_avx2(work) };
    }
    work()
}
