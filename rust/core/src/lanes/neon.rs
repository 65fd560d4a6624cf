//! NEON lanes.

use std::arch::aarch64::*;

use super::math::{self, Bits};
use super::{Kernel, Lane};

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Neon(float64x2_t);

operators!(Neon: vaddq_f64, vsubq_f64, vmulq_f64, vdivq_f64);

// SAFETY: a transparent wrapper of 2 f64s.
unsafe impl Lane for Neon {
    const WIDTH: usize = 2;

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
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vdupq_n_f64(x)) }
    }
    #[inline(always)]
    fn mul_add(self, a: Self, b: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vfmaq_f64(b.0, self.0, a.0)) }
    }
    #[inline(always)]
    fn min(self, other: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vminq_f64(self.0, other.0)) }
    }
    #[inline(always)]
    fn max(self, other: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vmaxq_f64(self.0, other.0)) }
    }
    #[inline(always)]
    fn if_less(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vbslq_f64(vcltq_f64(self.0, other.0), then.0, otherwise.0)) }
    }
    #[inline(always)]
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vbslq_f64(vceqq_f64(self.0, other.0), then.0, otherwise.0)) }
    }
    #[inline(always)]
    fn any_less(self, other: Self) -> bool {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { vmaxvq_u32(vreinterpretq_u32_u64(vcltq_f64(self.0, other.0))) != 0 }
    }
    #[inline(always)]
    fn any_differs(self, other: Self) -> bool {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { vminvq_u32(vreinterpretq_u32_u64(vceqq_f64(self.0, other.0))) == 0 }
    }
    #[inline(always)]
    fn exp(self) -> Self {
        inlined!(Self, math::exp(self))
    }
    #[inline(always)]
    fn ln(self) -> Self {
        inlined!(Self, math::ln(self))
    }
    #[inline(always)]
    fn inverse_root(self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        Self(unsafe { vsqrtq_f64(self.0) }).recip()
    }
}

impl Bits for Neon {
    #[inline(always)]
    fn shift_left_52(self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vreinterpretq_f64_u64(vshlq_n_u64::<52>(vreinterpretq_u64_f64(self.0)))) }
    }
    #[inline(always)]
    fn shift_right_52(self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe { Self(vreinterpretq_f64_u64(vshrq_n_u64::<52>(vreinterpretq_u64_f64(self.0)))) }
    }
    #[inline(always)]
    fn and(self, other: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe {
            Self(vreinterpretq_f64_u64(vandq_u64(
                vreinterpretq_u64_f64(self.0),
                vreinterpretq_u64_f64(other.0),
            )))
        }
    }
    #[inline(always)]
    fn or(self, other: Self) -> Self {
        // SAFETY: registers only, and every AArch64 target has NEON.
        unsafe {
            Self(vreinterpretq_f64_u64(vorrq_u64(
                vreinterpretq_u64_f64(self.0),
                vreinterpretq_u64_f64(other.0),
            )))
        }
    }
}
