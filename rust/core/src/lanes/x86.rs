//! AVX-512 and AVX2 lanes.
//!
//! No intrinsic here touches memory, so each is sound if the processor has it. These types are private to the
//! crate, and are named only under a match on an `Isa` that `Isa::available` has found.

use std::arch::x86_64::*;

use super::math::{self, Bits};
use super::{Kernel, Lane};

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Avx512(__m512d);

operators!(Avx512: _mm512_add_pd, _mm512_sub_pd, _mm512_mul_pd, _mm512_div_pd);

// SAFETY: a transparent wrapper of 8 f64s.
unsafe impl Lane for Avx512 {
    const WIDTH: usize = 8;

    #[inline(always)]
    fn enter<R>(kernel: impl FnOnce() -> R) -> R {
        // SAFETY: AVX-512F, AVX2 and FMA were all found before this type was chosen.
        unsafe { kernel.avx512() }
    }
    #[inline(always)]
    fn inline<R>(kernel: impl FnOnce() -> R) -> R {
        // SAFETY: AVX-512F, AVX2 and FMA were all found before this type was chosen.
        unsafe { kernel.avx512_inline() }
    }
    #[inline(always)]
    fn splat(x: f64) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { Self(_mm512_set1_pd(x)) }
    }
    #[inline(always)]
    fn mul_add(self, a: Self, b: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { Self(_mm512_fmadd_pd(self.0, a.0, b.0)) }
    }
    #[inline(always)]
    fn min(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { Self(_mm512_min_pd(self.0, other.0)) }
    }
    #[inline(always)]
    fn max(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { Self(_mm512_max_pd(self.0, other.0)) }
    }
    #[inline(always)]
    fn if_less(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe {
            Self(_mm512_mask_blend_pd(_mm512_cmp_pd_mask::<_CMP_LT_OQ>(self.0, other.0), otherwise.0, then.0))
        }
    }
    #[inline(always)]
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe {
            Self(_mm512_mask_blend_pd(_mm512_cmp_pd_mask::<_CMP_EQ_OQ>(self.0, other.0), otherwise.0, then.0))
        }
    }
    #[inline(always)]
    fn any_less(self, other: Self) -> bool {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { _mm512_cmp_pd_mask::<_CMP_LT_OQ>(self.0, other.0) != 0 }
    }
    #[inline(always)]
    fn any_differs(self, other: Self) -> bool {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { _mm512_cmp_pd_mask::<_CMP_NEQ_UQ>(self.0, other.0) != 0 }
    }
    #[inline(always)]
    fn exp(self) -> Self {
        inlined!(Self, math::exp(self))
    }
    #[inline(always)]
    fn ln(self) -> Self {
        math::ln(self)
    }
    // The divider is slow at this width. Two of Newton's steps take an estimate from 14 bits to all 53.
    #[inline(always)]
    fn inverse_root(self) -> Self {
        inlined!(Self, {
            // SAFETY: registers only, and needs AVX-512F, which was found.
            let (mut root, minus_half) =
                (Self(unsafe { _mm512_rsqrt14_pd(self.0) }), self * Self::splat(-0.5));
            for _ in 0..2 {
                root = (minus_half * root).mul_add(root, Self::splat(0.5)).mul_add(root, root);
            }
            root
        })
    }
    #[inline(always)]
    fn recip(self) -> Self {
        inlined!(Self, {
            // SAFETY: registers only, and needs AVX-512F, which was found.
            let mut inverse = Self(unsafe { _mm512_rcp14_pd(self.0) });
            for _ in 0..2 {
                inverse = (-self).mul_add(inverse, Self::one()).mul_add(inverse, inverse);
            }
            inverse
        })
    }
}

impl Bits for Avx512 {
    #[inline(always)]
    fn shift_left_52(self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { Self(_mm512_castsi512_pd(_mm512_slli_epi64::<52>(_mm512_castpd_si512(self.0)))) }
    }
    #[inline(always)]
    fn shift_right_52(self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe { Self(_mm512_castsi512_pd(_mm512_srli_epi64::<52>(_mm512_castpd_si512(self.0)))) }
    }
    #[inline(always)]
    fn and(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe {
            Self(_mm512_castsi512_pd(_mm512_and_si512(
                _mm512_castpd_si512(self.0),
                _mm512_castpd_si512(other.0),
            )))
        }
    }
    #[inline(always)]
    fn or(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX-512F, which was found.
        unsafe {
            Self(_mm512_castsi512_pd(_mm512_or_si512(
                _mm512_castpd_si512(self.0),
                _mm512_castpd_si512(other.0),
            )))
        }
    }
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Avx2(__m256d);

operators!(Avx2: _mm256_add_pd, _mm256_sub_pd, _mm256_mul_pd, _mm256_div_pd);

// SAFETY: a transparent wrapper of 4 f64s.
unsafe impl Lane for Avx2 {
    const WIDTH: usize = 4;

    #[inline(always)]
    fn enter<R>(kernel: impl FnOnce() -> R) -> R {
        // SAFETY: AVX2 and FMA were both found before this type was chosen.
        unsafe { kernel.avx2() }
    }
    #[inline(always)]
    fn inline<R>(kernel: impl FnOnce() -> R) -> R {
        // SAFETY: AVX2 and FMA were both found before this type was chosen.
        unsafe { kernel.avx2_inline() }
    }
    #[inline(always)]
    fn splat(x: f64) -> Self {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { Self(_mm256_set1_pd(x)) }
    }
    #[inline(always)]
    fn mul_add(self, a: Self, b: Self) -> Self {
        // SAFETY: registers only, and needs FMA, which was found.
        unsafe { Self(_mm256_fmadd_pd(self.0, a.0, b.0)) }
    }
    #[inline(always)]
    fn min(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { Self(_mm256_min_pd(self.0, other.0)) }
    }
    #[inline(always)]
    fn max(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { Self(_mm256_max_pd(self.0, other.0)) }
    }
    #[inline(always)]
    fn if_less(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { Self(_mm256_blendv_pd(otherwise.0, then.0, _mm256_cmp_pd::<_CMP_LT_OQ>(self.0, other.0))) }
    }
    #[inline(always)]
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { Self(_mm256_blendv_pd(otherwise.0, then.0, _mm256_cmp_pd::<_CMP_EQ_OQ>(self.0, other.0))) }
    }
    #[inline(always)]
    fn any_less(self, other: Self) -> bool {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_LT_OQ>(self.0, other.0)) != 0 }
    }
    #[inline(always)]
    fn any_differs(self, other: Self) -> bool {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        unsafe { _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_NEQ_UQ>(self.0, other.0)) != 0 }
    }
    #[inline(always)]
    fn exp(self) -> Self {
        inlined!(Self, math::exp(self))
    }
    #[inline(always)]
    fn ln(self) -> Self {
        math::ln(self)
    }
    #[inline(always)]
    fn inverse_root(self) -> Self {
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        Self(unsafe { _mm256_sqrt_pd(self.0) }).recip()
    }
    // The reciprocal is needed first, so it does not wait for the root.
    #[inline(always)]
    fn recip_and_inverse_root(self) -> (Self, Self) {
        let recip = self.recip();
        // SAFETY: registers only, and needs AVX, which AVX2 includes.
        (recip, Self(unsafe { _mm256_sqrt_pd(recip.0) }))
    }
}

impl Bits for Avx2 {
    #[inline(always)]
    fn shift_left_52(self) -> Self {
        // SAFETY: registers only, and needs AVX2, which was found.
        unsafe { Self(_mm256_castsi256_pd(_mm256_slli_epi64::<52>(_mm256_castpd_si256(self.0)))) }
    }
    #[inline(always)]
    fn shift_right_52(self) -> Self {
        // SAFETY: registers only, and needs AVX2, which was found.
        unsafe { Self(_mm256_castsi256_pd(_mm256_srli_epi64::<52>(_mm256_castpd_si256(self.0)))) }
    }
    #[inline(always)]
    fn and(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX2, which was found.
        unsafe {
            Self(_mm256_castsi256_pd(_mm256_and_si256(
                _mm256_castpd_si256(self.0),
                _mm256_castpd_si256(other.0),
            )))
        }
    }
    #[inline(always)]
    fn or(self, other: Self) -> Self {
        // SAFETY: registers only, and needs AVX2, which was found.
        unsafe {
            Self(_mm256_castsi256_pd(_mm256_or_si256(
                _mm256_castpd_si256(self.0),
                _mm256_castpd_si256(other.0),
            )))
        }
    }
}
