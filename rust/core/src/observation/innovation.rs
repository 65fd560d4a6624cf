//! The density Z of one channel's innovation e, which is noise of scale R plus a Gaussian of variance v.
//!
//! An update needs only the slopes of ln Z in e: `ρ = −(ln Z)′` and `r = ρ′`. For Gaussian noise `r = 1 / (v + R)`.
//! Student-t noise is a sum of Gaussians with their own `r_l`, whose cumulants under the shares of the terms give
//!
//! ```text
//! ρ = e κ₁      r = κ₁ − e² κ₂      r′ = e³ κ₃ − 3 e κ₂      r″ = 6 e² κ₃ − 3 κ₂ − e⁴ κ₄
//! ```
//!
//! Slopes in v follow from the heat equation, `∂Z/∂v = ½ Z″`, and those in R from `Z(t e, t² v, t² R) = Z / t`.

use super::student::nodes;
use crate::dims::{Dim, Shape};
use crate::lanes::Lane;
use crate::law::log_weight;
use crate::model::Likelihood;

/// The widest terms are left out where they would be less than this share of the density. That is a hundredth of
/// the rule's own error, and spares half of the terms at all but wild samples.
const NEGLIGIBLE: f64 = 1e-4;
/// Terms are among those widest if they and all wider ones weigh less than this.
const RARE: f64 = 1e-6;

pub struct Innovations {
    /// For each term of Student-t noise, narrowest first, its factor on R and its weight. Gaussian noise has none.
    terms: Vec<[f64; 2]>,
    /// So many terms always count. The rest do where e² passes the sum of these multiples of v and R.
    common: usize,
    reach: [f64; 2],
}

/// What a sample does to a Gaussian.
pub struct Innovation<L> {
    /// `√(2π) Z = factor · exp(−cost)`
    pub factor: L,
    pub cost: L,
    /// ρ, r, and `1 − r v`.
    pub pull: L,
    pub precision: L,
    pub shrink: L,
}

/// The slopes of `Z a`, over Z, where the mean a of a quadratic changes by `σ δρ − ½ h δr`.
pub struct Slopes<L> {
    /// η is the slope in −e, and ζ is twice that in v. The last is twice that in ln R.
    pub location: L,
    pub twice_spread: L,
    pub twice_log_noise: L,
}

impl Innovations {
    pub fn new(likelihood: Likelihood) -> Self {
        let Likelihood::Student(freedom) = likelihood else {
            return Self { terms: Vec::new(), common: 0, reach: [0.0; 2] };
        };
        let terms: Vec<_> = nodes(freedom).iter().map(|&(scale, _, log)| [1.0 / scale, log.exp()]).collect();
        let weight_from = |first: usize| terms[first..].iter().map(|term| term[1]).sum::<f64>();
        let common = (1..terms.len()).find(|&first| weight_from(first) < RARE).unwrap_or(terms.len());
        let density = |terms: &[[f64; 2]], square: f64| -> f64 {
            terms.iter().map(|[size, weight]| weight * (-square / size / 2.0).exp() / size.sqrt()).sum()
        };
        let most = density(&terms[common..], 0.0);
        let squares = (0..64).map(|power| f64::from(power).exp2());
        let of_noise =
            squares.take_while(|&square| most < NEGLIGIBLE * density(&terms[..common], square)).last();
        let of_spread = 2.0 * (NEGLIGIBLE / weight_from(common).max(f64::MIN_POSITIVE)).ln();
        Self { reach: [of_spread, of_noise.unwrap_or(0.0)], terms, common }
    }

    #[inline(always)]
    fn is_gaussian<S: Shape>(&self) -> bool {
        S::GAUSSIAN || self.terms.is_empty()
    }

    /// Returns how many numbers an update keeps for the reverse pass.
    #[inline(always)]
    pub fn most_notes(&self) -> usize {
        if self.terms.is_empty() { 2 } else { 4 }
    }

    /// The same, which is a constant in a Gaussian instance.
    #[inline(always)]
    pub fn notes<S: Shape>(&self) -> usize {
        if S::GAUSSIAN { 2 } else { self.most_notes() }
    }

    /// It keeps r and ρ in `notes`, and then r′ and r″ unless the noise is Gaussian. Where `seen` is 0, e and v must
    /// be 0 and R must be 1.
    #[inline(always)]
    pub fn meet<L: Lane, S: Shape>(
        &self,
        error: L,
        spread: L,
        noise: L,
        seen: L,
        notes: &mut [L],
    ) -> Innovation<L> {
        // Rounding must not leave a variance below 0.
        let spread = if S::N::SINGLE { spread } else { L::zero().max(spread) };
        if self.is_gaussian::<S>() {
            let (precision, factor) = (spread + noise).recip_and_inverse_root();
            let (cost, pull) = ((error * error).half() * precision, error * precision);
            (notes[0], notes[1]) = (precision, pull);
            return Innovation { factor, cost, pull, precision, shrink: noise * precision };
        }
        let (square, (common, rare)) = (error * error, self.terms.split_at(self.common));
        let (exponent, [narrowest, _], [widest, _]) =
            (square.half(), self.terms[0], self.terms[self.terms.len() - 1]);
        let (cost, mut sums) = (exponent / L::splat(widest).mul_add(noise, spread), [L::zero(); 5]);
        let reach = L::splat(self.reach[0]).mul_add(spread, L::splat(self.reach[1]) * noise);
        add_terms(common, L::one(), [exponent, cost, spread, noise], &mut sums);
        if reach.any_less(square) {
            add_terms(
                rare,
                reach.if_less(square, L::one(), L::zero()),
                [exponent, cost, spread, noise],
                &mut sums,
            );
        }
        let (share, three) = (sums[0].recip(), L::splat(3.0));
        let (first, raw) = (sums[1] * share, [sums[2] * share, sums[3] * share, sums[4] * share]);
        let second = raw[0] - first * first;
        let third = raw[1] - first * three.mul_add(second, first * first);
        let fourth =
            raw[2] - first * (three.mul_add(third + first * second, raw[1])) - three * second * second;
        let (pull, precision) = (error * first, first - square * second);
        notes[..4].copy_from_slice(&[
            precision,
            pull,
            error * (square * third - three * second),
            square * (L::splat(6.0) * third - square * fourth) - three * second,
        ]);
        // No term shrinks the variance more than the narrowest, whatever rounding says.
        let least = L::splat(narrowest) * noise;
        let shrink = (least / (least + spread)).max(L::one() - precision * spread);
        Innovation { factor: seen.if_equal(L::one(), sums[0], L::one()), cost, pull, precision, shrink }
    }

    /// It takes (e, v, R) and (a, σ, h).
    ///
    /// ```text
    /// η = a ρ − σ r + ½ h r′        ζ = a (ρ² − r) − 2 σ ρ r + h r² + (σ + h ρ) r′ − ½ h r″
    /// ```
    #[inline(always)]
    pub fn undo<L: Lane, S: Shape>(
        &self,
        [error, spread, noise]: [L; 3],
        [mean, along, bend]: [L; 3],
        notes: &[L],
    ) -> Slopes<L> {
        let (precision, pull) = (notes[0], notes[1]);
        let (location, rest) =
            (mean * pull - along * precision, bend * precision - along.mul_add(pull, mean));
        let twice_spread = location.mul_add(pull, precision * rest);
        if self.is_gaussian::<S>() {
            return Slopes { location, twice_spread, twice_log_noise: noise * twice_spread };
        }
        let location = bend.half().mul_add(notes[2], location);
        let twice_spread = twice_spread + bend.mul_add(pull, along) * notes[2] - bend.half() * notes[3];
        Slopes { location, twice_spread, twice_log_noise: rest + error * location - spread * twice_spread }
    }
}

/// Adds the density of each term times `r_l` to the powers 0 to 4. It takes ½ e², the cost, v and R.
#[inline(always)]
fn add_terms<L: Lane>(
    terms: &[[f64; 2]],
    counted: L,
    [exponent, cost, spread, noise]: [L; 4],
    sums: &mut [L; 5],
) {
    for &[size, weight] in terms {
        let (precision, root) = L::splat(size).mul_add(noise, spread).recip_and_inverse_root();
        let term = counted * L::splat(weight) * root * log_weight(exponent * precision, cost).exp();
        let square = precision * precision;
        let later = term * square;
        sums[0] += term;
        sums[1] = term.mul_add(precision, sums[1]);
        sums[2] += later;
        sums[3] = later.mul_add(precision, sums[3]);
        sums[4] = later.mul_add(square, sums[4]);
    }
}
