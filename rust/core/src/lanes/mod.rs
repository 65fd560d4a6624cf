//! Vectors of independent f64 lanes, with the instruction set chosen at run time.
//!
//! The crates that dispatch at run time have no f64 `exp` or `ln`, hence this thin layer. Vector
//! instructions appear only in code that is inlined into [`Lane::enter`]. Kernels are therefore
//! `#[inline(always)]` and hold no closures over lanes.

use std::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Sub, SubAssign};

use kernel::Kernel;

/// Operators for a one-field wrapper, from four intrinsics.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! operators {
    ($lane:ident: $add:ident, $sub:ident, $mul:ident, $div:ident) => {
        operators!(@binary $lane, Add, add, $add, AddAssign, add_assign);
        operators!(@binary $lane, Sub, sub, $sub, SubAssign, sub_assign);
        operators!(@binary $lane, Mul, mul, $mul, MulAssign, mul_assign);
        operators!(@binary $lane, Div, div, $div, DivAssign, div_assign);
        impl std::ops::Neg for $lane {
            type Output = Self;
            #[inline(always)]
            fn neg(self) -> Self {
                Self::splat(-0.0) - self
            }
        }
    };
    (@binary $lane:ident, $trait:ident, $name:ident, $call:ident, $assign_trait:ident, $assign:ident) => {
        impl std::ops::$trait for $lane {
            type Output = Self;
            #[inline(always)]
            fn $name(self, other: Self) -> Self {
                // SAFETY: arithmetic on registers, in the lane's own instructions; see the rule on `Lane`.
                Self(unsafe { $call(self.0, other.0) })
            }
        }
        impl std::ops::$assign_trait for $lane {
            #[inline(always)]
            fn $assign(&mut self, other: Self) {
                *self = std::ops::$trait::$name(*self, other);
            }
        }
    };
}

/// Evaluates an expression with `$lane` as the lane type of an instruction set, which must be one of
/// [`Isa::available`].
macro_rules! with_lanes {
    ($isa:expr, $lane:ident => $body:expr) => {
        match $isa {
            #[cfg(target_arch = "x86_64")]
            $crate::lanes::Isa::Avx512 => {
                type $lane = $crate::lanes::x86::Avx512;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            $crate::lanes::Isa::Avx2 => {
                type $lane = $crate::lanes::x86::Avx2;
                $body
            }
            #[cfg(target_arch = "aarch64")]
            $crate::lanes::Isa::Neon => {
                type $lane = $crate::lanes::neon::Neon;
                $body
            }
            _ => {
                type $lane = f64;
                $body
            }
        }
    };
}

#[macro_use]
mod kernel;
mod math;
#[cfg(target_arch = "aarch64")]
pub mod neon;
mod scalar;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
pub mod x86;

/// No lane type is wider.
pub const MOST_LANES: usize = 8;

/// # Safety
/// A value is exactly `WIDTH` f64s, aligned to at most 64 bytes. A vector type is named only where
/// [`Isa::available`] has found its instructions.
pub unsafe trait Lane:
    Copy
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + SubAssign
    + MulAssign
    + 'static
{
    const WIDTH: usize;

    /// Runs an `#[inline(always)]` closure as a function of its own, with this type's instructions on.
    fn enter<R>(kernel: impl FnOnce() -> R) -> R;
    /// The same, but the function may be inlined.
    fn inline<R>(kernel: impl FnOnce() -> R) -> R;
    fn splat(x: f64) -> Self;
    /// `self * a + b`
    fn mul_add(self, a: Self, b: Self) -> Self;
    /// A NaN in `other` is passed on.
    fn min(self, other: Self) -> Self;
    /// A NaN in `other` is passed on.
    fn max(self, other: Self) -> Self;
    fn if_less(self, other: Self, then: Self, otherwise: Self) -> Self;
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self;
    fn any_less(self, other: Self) -> bool;
    fn any_differs(self, other: Self) -> bool;
    /// For arguments within ±700.
    fn exp(self) -> Self;
    /// For positive arguments.
    fn ln(self) -> Self;
    /// `1 / √self`, for positive finite arguments.
    fn inverse_root(self) -> Self;

    /// `1 / self`, for finite arguments other than 0.
    #[inline(always)]
    fn recip(self) -> Self {
        Self::one() / self
    }

    /// `1 / self` and `1 / √self`, for one division and one root.
    #[inline(always)]
    fn recip_and_inverse_root(self) -> (Self, Self) {
        let root = self.inverse_root();
        (root * root, root)
    }

    #[inline(always)]
    fn zero() -> Self {
        Self::splat(0.0)
    }

    #[inline(always)]
    fn one() -> Self {
        Self::splat(1.0)
    }

    #[inline(always)]
    fn half(self) -> Self {
        self * Self::splat(0.5)
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.max(-self)
    }

    #[inline(always)]
    fn lanes(&self) -> &[f64] {
        // SAFETY: a lane is exactly `WIDTH` f64s, and the slice borrows it.
        unsafe { std::slice::from_raw_parts(std::ptr::from_ref(self).cast(), Self::WIDTH) }
    }

    #[inline(always)]
    fn lanes_mut(&mut self) -> &mut [f64] {
        // SAFETY: as above, the borrow is exclusive, and any bits are a valid lane.
        unsafe { std::slice::from_raw_parts_mut(std::ptr::from_mut(self).cast(), Self::WIDTH) }
    }

    #[inline(always)]
    fn largest(self) -> f64 {
        let mut largest = self.lanes()[0];
        for lane in 1..Self::WIDTH {
            largest = Lane::max(largest, self.lanes()[lane]);
        }
        largest
    }
}

/// An instruction set that the kernels are compiled for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Isa {
    Avx512,
    Avx2,
    Neon,
    Scalar,
}

impl Isa {
    /// What this processor can run, widest first.
    pub fn available() -> Vec<Isa> {
        #[cfg(target_arch = "x86_64")]
        let avx2 = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
        let offered = [
            #[cfg(target_arch = "x86_64")]
            (Isa::Avx512, avx2 && is_x86_feature_detected!("avx512f")),
            #[cfg(target_arch = "x86_64")]
            (Isa::Avx2, avx2),
            (Isa::Neon, cfg!(target_arch = "aarch64")),
            (Isa::Scalar, true),
        ];
        offered.into_iter().filter_map(|(isa, found)| found.then_some(isa)).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Isa::Avx512 => "avx512",
            Isa::Avx2 => "avx2",
            Isa::Neon => "neon",
            Isa::Scalar => "scalar",
        }
    }

    pub fn width(self) -> usize {
        match self {
            Isa::Avx512 => 8,
            Isa::Avx2 => 4,
            Isa::Neon => 2,
            Isa::Scalar => 1,
        }
    }
}
