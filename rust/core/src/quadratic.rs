//! Quadratic costs of the state, and what one does to a Gaussian.

use crate::dims::Dim;
use crate::inverse::{Determinant, invert};
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::matrix::{Square, Vector};

/// `½ yᵀ curvature y − slopeᵀ y + constant`
#[derive(Clone)]
pub struct Quadratic<L: Lane, N: Dim> {
    pub curvature: Square<L, N>,
    pub slope: Vector<L, N>,
    pub constant: L,
}

impl<L: Lane, N: Dim> Quadratic<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { curvature: Square::square(n), slope: Vector::vector(n), constant: L::zero() }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.curvature.clear();
        self.slope.clear();
        self.constant = L::zero();
    }

    #[inline(always)]
    pub fn set_scaled(&mut self, factor: L, other: &Self) {
        self.curvature.set_scaled(factor, &other.curvature);
        self.slope.set_scaled(factor, &other.slope);
        self.constant = factor * other.constant;
    }

    #[inline(always)]
    pub fn add_scaled(&mut self, factor: L, other: &Self) {
        self.curvature.add_scaled(factor, &other.curvature);
        self.slope.add_scaled(factor, &other.slope);
        self.constant = factor.mul_add(other.constant, self.constant);
    }

    /// Takes `other`'s terms in the lanes where `flag` is 1.
    #[inline(always)]
    pub fn set_where(&mut self, flag: L, other: &Self) {
        self.curvature.set_where(flag, &other.curvature);
        self.slope.set_where(flag, &other.slope);
        self.constant = flag.if_equal(L::one(), other.constant, self.constant);
    }

    /// The mean under a law with first moment `mean` and `half_second` = ½ E[y yᵀ].
    #[inline(always)]
    pub fn expected(&self, mean: &Vector<L, N>, half_second: &Square<L, N>) -> L {
        self.constant + (self.curvature.dot(half_second) - self.slope.dot(mean))
    }

    /// Becomes the same cost, as a function of `y − centre`.
    #[inline(always)]
    pub fn move_origin(&mut self, centre: &Vector<L, N>) {
        let before = self.slope.dot(centre);
        self.slope.add_product(-L::one(), &self.curvature, centre);
        self.constant -= (before + self.slope.dot(centre)).half();
    }
}

/// `½ (cov + mean meanᵀ)`
#[inline(always)]
pub fn half_second_moment<L: Lane, N: Dim>(mean: &Vector<L, N>, cov: &Square<L, N>, out: &mut Square<L, N>) {
    out.set(cov);
    out.add_product(L::one(), mean, mean.t());
    out.scale(L::splat(0.5));
}

/// A cost in `y − centre`. Centring on an observation avoids cancellation when the noise is small.
#[derive(Clone)]
pub struct Site<L: Lane, N: Dim> {
    pub centre: Vector<L, N>,
    pub cost: Quadratic<L, N>,
}

impl<L: Lane, N: Dim> Site<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { centre: Vector::vector(n), cost: Quadratic::new(n) }
    }
}

/// `N(c, Q)` multiplied by `exp(−site)`, for a site `(W, w, u)`. Nothing inverts Q, so it may be singular.
///
/// ```text
/// T = (I + QW)⁻¹     W̃ = W T     ρ = Tᵀw − W̃c     tilted law: N(T c + T Q w, T Q)
/// −ln ∫ = u + ½ ln|I + QW| − ½ wᵀT Q w + ½ cᵀW̃c − wᵀT c
/// ```
pub struct Tilt<L: Lane, N: Dim> {
    pub shrink: Square<L, N>,
    pub tilted: Gaussian<L, N>,
    /// W̃: the curvature of `−ln ∫` in c.
    pub curvature: Square<L, N>,
    /// ρ: the gradient of `ln ∫` in c.
    pub pull: Vector<L, N>,
    offset: Vector<L, N>,
}

/// `−ln ∫`, with its logarithm not yet taken.
#[derive(Clone, Copy)]
pub struct Cost<L> {
    rest: L,
    determinant: Determinant<L>,
}

impl<L: Lane> Cost<L> {
    #[inline(always)]
    pub fn zero() -> Self {
        Self { rest: L::zero(), determinant: Determinant::one() }
    }

    /// A factor and a cost with `∫ = factor · exp(−cost)`. For a small fixed size it takes no logarithm.
    #[inline(always)]
    pub fn split<N: Dim>(self) -> (L, L) {
        if const { matches!(N::KNOWN, Some(..8)) } {
            (self.determinant.inverse_root(), self.rest)
        } else {
            (L::one(), self.value())
        }
    }

    /// `−ln ∫ + ln factor`
    #[inline(always)]
    pub fn plus_log(self, factor: L) -> L {
        self.rest + self.determinant.half_log(factor)
    }

    #[inline(always)]
    pub fn value(self) -> L {
        self.plus_log(L::one())
    }
}

impl<L: Lane, N: Dim> Tilt<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self {
            shrink: Square::square(n),
            tilted: Gaussian::new(n),
            curvature: Square::square(n),
            pull: Vector::vector(n),
            offset: Vector::vector(n),
        }
    }

    #[inline(always)]
    pub fn apply(&mut self, mean: &Vector<L, N>, cov: &Square<L, N>, site: &Site<L, N>) -> Cost<L> {
        outlined_unless!(N::FIXED, L, {
            let Quadratic { curvature, slope, constant } = &site.cost;
            let Self { shrink, tilted, offset, pull, .. } = self;
            self.curvature.set_product(cov, curvature);
            self.curvature.add_diagonal(L::one());
            let determinant = invert(&mut self.curvature, shrink);
            self.curvature.set_product(curvature, &*shrink);
            self.curvature.symmetrise();
            tilted.cov.set_product(&*shrink, cov);
            tilted.cov.symmetrise();

            offset.set_difference(mean, &site.centre);
            pull.set_product(shrink.t(), slope);
            pull.add_product(-L::one(), &self.curvature, &*offset);
            tilted.mean.set_product(&*shrink, &*offset);
            tilted.mean.add_product(L::one(), &tilted.cov, slope);
            let rest = *constant - (slope.dot(&tilted.mean) + pull.dot(offset)).half();
            tilted.mean.add(&site.centre);
            Cost { rest, determinant }
        })
    }
}
