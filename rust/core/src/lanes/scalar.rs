//! The portable fallback: one lane.

use super::{Kernel, Lane};

// SAFETY: one f64, and no special instructions.
unsafe impl Lane for f64 {
    const WIDTH: usize = 1;

    #[inline(always)]
    fn enter<R>(kernel: impl FnOnce() -> R) -> R {
        // SAFETY: the baseline turns on no instructions.
        unsafe { kernel.baseline() }
    }
    #[inline(always)]
    fn inline<R>(kernel: impl FnOnce() -> R) -> R {
        // SAFETY: the baseline turns on no instructions.
        unsafe { kernel.baseline_inline() }
    }
    #[inline(always)]
    fn splat(x: f64) -> Self {
        x
    }
    #[inline(always)]
    fn mul_add(self, a: Self, b: Self) -> Self {
        // A fused operation would be a library call on processors without one.
        self * a + b
    }
    #[inline(always)]
    fn min(self, other: Self) -> Self {
        if self < other { self } else { other }
    }
    #[inline(always)]
    fn max(self, other: Self) -> Self {
        if self > other { self } else { other }
    }
    #[inline(always)]
    fn if_less(self, other: Self, then: Self, otherwise: Self) -> Self {
        if self < other { then } else { otherwise }
    }
    #[inline(always)]
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
        if self == other { then } else { otherwise }
    }
    #[inline(always)]
    fn any_less(self, other: Self) -> bool {
        self < other
    }
    #[inline(always)]
    fn any_differs(self, other: Self) -> bool {
        self != other
    }
    #[inline(always)]
    fn exp(self) -> Self {
        f64::exp(self)
    }
    #[inline(always)]
    fn ln(self) -> Self {
        f64::ln(self)
    }
    #[inline(always)]
    fn inverse_root(self) -> Self {
        1.0 / self.sqrt()
    }
}
