//! Polynomial `exp` and `ln` for vector lanes, good to about 1e-14.
#![cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]

use std::f64::consts::{LN_2, LOG2_E, SQRT_2};

use super::Lane;

const TWO_TO_52: f64 = 4_503_599_627_370_496.0;
/// `LN_2` minus its rounding to f64.
const LN_2_REMAINDER: f64 = 2.319_046_813_846_299_6e-17;

/// Operations on the bits of each lane.
pub trait Bits: Lane {
    fn shift_left_52(self) -> Self;
    fn shift_right_52(self) -> Self;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
}

#[inline(always)]
fn line<L: Lane>(x: L, constant: f64, slope: f64) -> L {
    x.mul_add(L::splat(slope), L::splat(constant))
}

#[inline(always)]
pub fn exp<L: Bits>(x: L) -> L {
    // Adding 2⁵² rounds to a whole number and leaves the biased exponent in the low bits.
    let shifted = line(x, TWO_TO_52 + 1023.0, LOG2_E);
    let power = shifted - L::splat(TWO_TO_52 + 1023.0);
    let r = power.mul_add(L::splat(-LN_2_REMAINDER), power.mul_add(L::splat(-LN_2), x));
    // Estrin's scheme: the sweeps wait on latency, not on throughput.
    let r2 = r * r;
    let r4 = r2 * r2;
    let low = line(r, 1.0 / 2.0, 1.0 / 6.0).mul_add(r2, r + L::one());
    let middle = line(r, 1.0 / 720.0, 1.0 / 5040.0).mul_add(r2, line(r, 1.0 / 24.0, 1.0 / 120.0));
    let high =
        line(r, 1.0 / 3_628_800.0, 1.0 / 39_916_800.0).mul_add(r2, line(r, 1.0 / 40320.0, 1.0 / 362_880.0));
    high.mul_add(r4, middle).mul_add(r4, low) * shifted.shift_left_52()
}

#[inline(always)]
pub fn ln<L: Bits>(x: L) -> L {
    let scaled = x * L::splat(SQRT_2);
    let power = scaled.shift_right_52().or(L::splat(TWO_TO_52)) - L::splat(TWO_TO_52 + 1023.0);
    let mantissa = scaled.and(L::splat(f64::from_bits((1 << 52) - 1))).or(L::one());
    // ln(m / √2) = 2 artanh(s)
    let s = (mantissa - L::splat(SQRT_2)) / (mantissa + L::splat(SQRT_2));
    let s2 = s * s;
    let s4 = s2 * s2;
    let low = line(s2, 2.0 / 5.0, 2.0 / 7.0).mul_add(s4, line(s2, 2.0, 2.0 / 3.0));
    let high = line(s2, 2.0 / 13.0, 2.0 / 15.0).mul_add(s4, line(s2, 2.0 / 9.0, 2.0 / 11.0));
    let s8 = s4 * s4;
    let series = s8.mul_add(L::splat(2.0 / 17.0), high).mul_add(s8, low);
    // The product with zero keeps a NaN or an infinity from turning into a number.
    series.mul_add(s, power.mul_add(L::splat(LN_2), x * L::zero()))
}
