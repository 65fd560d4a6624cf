//! Closures compiled as functions, each with one instruction set on.
//!
//! They are methods of the closure so that they join the code unit of the module that wrote it. Kernels then
//! compile in parallel.

/// Runs a block as a function of its own, with the instructions of lane type `$lane` on.
macro_rules! outlined {
    ($lane:ty, $body:expr) => {
        <$lane as $crate::lanes::Lane>::enter(
            #[inline(always)]
            || $body,
        )
    };
}

/// The same unless a constant says that the block's values can stay in registers. All passes share one copy.
macro_rules! outlined_unless {
    ($fixed:expr, $lane:ty, $body:expr) => {
        if const { $fixed } { $body } else { outlined!($lane, $body) }
    };
}

/// The same for a small block, which the compiler simplifies once and then inlines. Inlining its loops raw
/// into every pass would make the build several times slower.
macro_rules! inlined {
    ($lane:ty, $body:expr) => {
        <$lane as $crate::lanes::Lane>::inline(
            #[inline(always)]
            || $body,
        )
    };
}

/// The same unless a constant says that the block is in a loop that fits spend their time in, and is small enough.
macro_rules! inlined_unless {
    ($hot:expr, $lane:ty, $body:expr) => {
        if const { $hot } { $body } else { inlined!($lane, $body) }
    };
}

/// Borrows some working storage. If its size is fixed, a fresh one is borrowed, which can stay in registers.
macro_rules! scratch {
    ($name:pat = $storage:expr, $fixed:expr => $fresh:expr) => {
        let mut fresh;
        let $name = if const { $fixed } {
            fresh = $fresh;
            &mut fresh
        } else {
            &mut $storage
        };
    };
}

macro_rules! entries {
    ($(#[$attribute:meta])* $outlined:ident, $inlined:ident) => {
        $(#[$attribute])*
        #[inline(never)]
        unsafe fn $outlined(self) -> R {
            self()
        }

        $(#[$attribute])*
        #[inline]
        unsafe fn $inlined(self) -> R {
            self()
        }
    };
}

/// # Safety
/// A method may be called only if the processor has the instructions that it turns on.
pub trait Kernel<R>: FnOnce() -> R + Sized {
    entries!(baseline, baseline_inline);
    #[cfg(target_arch = "x86_64")]
    entries!(
        #[target_feature(enable = "avx2,fma")]
        avx2,
        avx2_inline
    );
    #[cfg(target_arch = "x86_64")]
    entries!(
        #[target_feature(enable = "avx512f,avx2,fma")]
        avx512,
        avx512_inline
    );
}

impl<R, F: FnOnce() -> R> Kernel<R> for F {}
