//! What a sample says about the state, as quadratic sites, for every likelihood.

mod gaussian;
mod innovation;
mod poisson;
mod student;

use crate::dims::{Dim, Shape};
use crate::lanes::Lane;
use crate::law::{Gaussian, reweigh};
use crate::matrix::{Matrix, Square, Vector};
use crate::model::{Likelihood, Model, Parameters};
use crate::quadratic::{Site, Tilt, half_second_moment};
use gaussian::Noise;
pub use innovation::{Innovation, Innovations, Slopes};
use poisson::Counts;
use student::Tails;

/// One row in each lane.
pub struct Sample<L: Lane, M: Dim> {
    /// 0 where missing.
    values: Vector<L, M>,
    /// 1 where present, or else 0.
    seen: Vector<L, M>,
    count: L,
}

/// `C y + d`, or a gradient with respect to C and d.
pub struct Readout<L: Lane, S: Shape> {
    matrix: Matrix<L, S::M, S::N>,
    offset: Vector<L, S::M>,
}

impl<L: Lane, S: Shape> Readout<L, S> {
    #[inline(always)]
    fn new(shape: S) -> Self {
        Self { matrix: Matrix::zeros(shape.m(), shape.n()), offset: Vector::vector(shape.m()) }
    }
}

/// How an objective depends on a site: it falls by `∫ δsite dμ`, and these are μ's moments about the centre.
pub struct Exposure<L: Lane, N: Dim> {
    pub mass: L,
    pub first: Vector<L, N>,
    pub second: Square<L, N>,
}

impl<L: Lane, N: Dim> Exposure<L, N> {
    #[inline(always)]
    pub fn new(n: N) -> Self {
        Self { mass: L::zero(), first: Vector::vector(n), second: Square::square(n) }
    }
}

pub struct Sensor<L: Lane, S: Shape> {
    /// The site last asked for.
    pub site: Site<L, S::N>,
    likelihood: Likelihood,
    sample: Sample<L, S::M>,
    readout: Readout<L, S>,
    readout_gradient: Readout<L, S>,
    noise: Noise<L, S>,
    tails: Tails<L, S::N, S::M>,
    counts: Counts<L, S>,
    exposure: Exposure<L, S::N>,
}

impl<L: Lane, S: Shape> Sensor<L, S> {
    #[inline(always)]
    pub fn new(shape: S, model: &Model) -> Self {
        outlined_unless!(S::GAUSSIAN, L, {
            let likelihood = if S::GAUSSIAN { Likelihood::Gaussian } else { model.likelihood };
            let mut readout = Readout::new(shape);
            readout.matrix.splat(&model.parameters.observation_matrix, 0);
            readout.offset.splat(&model.parameters.observation_offset, 0);
            Self {
                site: Site::new(shape.n()),
                likelihood,
                sample: Sample {
                    values: Vector::vector(shape.m()),
                    seen: Vector::vector(shape.m()),
                    count: L::zero(),
                },
                noise: Noise::new(shape, &readout, &model.parameters),
                tails: Tails::new(shape.n(), shape.m(), likelihood),
                counts: Counts::new(shape),
                readout,
                readout_gradient: Readout::new(shape),
                exposure: Exposure::new(shape.n()),
            }
        })
    }

    /// Gives each lane a gain, a factor on the noise and offsets, unless `own` is empty.
    #[inline(always)]
    pub fn set_own(&mut self, own: &[L]) {
        let &[gain, noise, ref offsets @ ..] = own else { return };
        self.readout.matrix.scale(gain);
        for c in self.readout.offset.row_indices(0) {
            self.readout.offset[c] = gain.mul_add(self.readout.offset[c], offsets[c]);
        }
        self.noise.set_own(gain, noise);
    }

    /// The gradient in `own`, with the first two as logarithms. Call it before [`Self::add_gradient`].
    #[inline(always)]
    pub fn undo_own(&mut self, own: &[L]) -> Vec<L> {
        let &[gain, noise, ref offsets @ ..] = own else { return Vec::new() };
        let Readout { matrix, offset } = &mut self.readout_gradient;
        let mut by_own = vec![matrix.dot(&self.readout.matrix), self.noise.undo_own(noise)];
        for c in offset.row_indices(0) {
            by_own[0] += offset[c] * (self.readout.offset[c] - offsets[c]);
            by_own.push(offset[c]);
        }
        matrix.scale(gain);
        offset.scale(gain);
        by_own
    }

    /// Callers test `S::GAUSSIAN` first, so that a Gaussian instance never compiles the other branch.
    #[inline(always)]
    fn counts_events(&self) -> bool {
        matches!(self.likelihood, Likelihood::Poisson)
    }

    /// Takes a tape's sample. False if no lane has one; the sites are then not to be used.
    /// Call [`Self::set_mode`] next.
    #[inline(always)]
    pub fn read(&mut self, record: &[L]) -> bool {
        outlined_unless!(S::M::FIXED, L, {
            let Sample { values, seen, count } = &mut self.sample;
            let variances = values.read(record);
            *count = L::zero();
            for c in 0..values.rows() {
                seen[c] = values[c].if_equal(values[c], L::one(), L::zero());
                values[c] = values[c].if_equal(values[c], values[c], L::zero());
                *count += seen[c];
            }
            if !L::zero().any_less(*count) {
                return false;
            }
            if !S::GAUSSIAN && self.counts_events() {
                self.counts.read(&self.sample);
            } else {
                self.noise.read(&self.sample, variances, &self.readout, &mut self.site.centre);
            }
            true
        })
    }

    /// Chooses the mode whose noise the next sites have.
    #[inline(always)]
    pub fn set_mode(&mut self, mode: usize) {
        self.noise.set_mode(mode, self.sample.count);
    }

    /// For a sweep: sets the site that has the true cost's mean, and its gradients, under `state`.
    /// Returns the factor by which Student-t noise scales the precision.
    #[inline(always)]
    pub fn fit_site(&mut self, state: &Gaussian<L, S::N>) -> L {
        if S::GAUSSIAN {
            return self.set_component(0);
        }
        match self.likelihood {
            Likelihood::Gaussian => self.set_component(0),
            Likelihood::Student(_) => {
                self.tails.fit_site(&self.noise, self.sample.count, state, &mut self.site)
            }
            Likelihood::Poisson => {
                self.counts.expand(
                    &self.sample,
                    &self.readout,
                    &state.mean,
                    Some(&state.cov),
                    &mut self.site,
                );
                L::one()
            }
        }
    }

    /// The mean of the site last asked for.
    #[inline(always)]
    pub fn mean_cost(&mut self, state: &Gaussian<L, S::N>) -> L {
        let Exposure { first, second, .. } = &mut self.exposure;
        first.set_difference(&state.mean, &self.site.centre);
        half_second_moment(first, &state.cov, second);
        self.site.cost.expected(first, second)
    }

    /// For counts: moves the law that a sweep fits its site to toward `state`, as far as is safe.
    #[inline(always)]
    pub fn approach(&mut self, anchor: &mut Gaussian<L, S::N>, state: &Gaussian<L, S::N>) {
        self.counts.approach(&self.sample, &self.readout, anchor, state);
    }

    /// Adds the gradient of `−weight · E[cost]` under `state`. End the cell with [`Self::end_cell`].
    #[inline(always)]
    pub fn add_expected_gradient(&mut self, weight: L, state: &Gaussian<L, S::N>) {
        let scale = self.fit_site(state);
        let Exposure { mass, first, second } = &mut self.exposure;
        *mass = weight;
        first.set_difference(&state.mean, &self.site.centre);
        second.set_scaled(weight, &state.cov);
        second.add_product(weight, &*first, first.t());
        first.scale(weight);
        if !S::GAUSSIAN && self.counts_events() {
            self.counts.add_gradient(
                &self.readout,
                &self.site.centre,
                &self.exposure,
                false,
                &mut self.readout_gradient,
            );
        } else {
            self.noise.expose(&self.exposure, scale, self.sample.count);
        }
    }

    /// The filter writes the likelihood as a sum of this many `exp(−site)`.
    #[inline(always)]
    pub fn components(&self) -> usize {
        if !S::GAUSSIAN
            && let Likelihood::Student(_) = self.likelihood
        {
            student::COMPONENTS
        } else {
            1
        }
    }

    #[inline(always)]
    fn set_component(&mut self, component: usize) -> L {
        if !S::GAUSSIAN
            && let Likelihood::Student(_) = self.likelihood
        {
            return self.tails.set_component(component, &self.noise, self.sample.count, &mut self.site.cost);
        }
        self.site.cost.set_scaled(L::one(), &self.noise.misfit);
        self.site.cost.constant += self.noise.normaliser;
        L::one()
    }

    /// For the filter: sets `posterior` to the moments of `prior` given the sample, and returns the
    /// sample's likelihood as a factor and a cost: `factor · exp(−cost)`.
    #[inline(always)]
    pub fn update(
        &mut self,
        prior: &Gaussian<L, S::N>,
        tilt: &mut Tilt<L, S::N>,
        posterior: &mut Gaussian<L, S::N>,
    ) -> (L, L) {
        if !S::GAUSSIAN && self.counts_events() {
            self.counts.find_peak(&self.sample, &self.readout, prior, posterior, &mut self.site);
        }
        for component in 0..self.components() {
            self.restore_component(component, posterior);
            let likelihood = tilt.apply(&prior.mean, &prior.cov, &self.site).split::<S::N>();
            if S::GAUSSIAN || self.components() == 1 {
                posterior.set(&tilt.tilted);
                return likelihood;
            }
            self.tails.parts[component].set(&tilt.tilted);
            (self.tails.shares[component], self.tails.costs[component]) = likelihood;
        }
        let cost = reweigh(&mut self.tails.shares, &self.tails.costs);
        posterior.set_mixture(self.tails.shares.flat(), &self.tails.parts);
        (L::one(), cost)
    }

    /// As [`Self::update`], if [`Self::restore_component`] will need its `posterior`.
    #[inline(always)]
    pub fn find_peak(
        &mut self,
        prior: &Gaussian<L, S::N>,
        tilt: &mut Tilt<L, S::N>,
        posterior: &mut Gaussian<L, S::N>,
    ) {
        if !S::GAUSSIAN && self.counts_events() {
            outlined!(L, self.update(prior, tilt, posterior));
        }
    }

    /// Sets a site that [`Self::update`] used to reach `posterior`, and returns its scale of the precision.
    #[inline(always)]
    pub fn restore_component(&mut self, component: usize, posterior: &Gaussian<L, S::N>) -> L {
        if S::GAUSSIAN || !self.counts_events() {
            return self.set_component(component);
        }
        self.counts.expand(&self.sample, &self.readout, &posterior.mean, None, &mut self.site);
        L::one()
    }

    /// Whether a site of the filter is an expansion about the posterior mean, and so moves with it.
    #[inline(always)]
    pub fn site_moves(&self) -> bool {
        !S::GAUSSIAN && self.counts_events()
    }

    /// Adds to `slope` the gradient in a moving site's centre, of an objective that falls by `½ tr(second δJ)`.
    #[inline(always)]
    pub fn add_centre_gradient(&mut self, second: &Square<L, S::N>, slope: &mut Vector<L, S::N>) {
        self.counts.add_centre_gradient(&self.readout, second, slope);
    }

    /// Adds the gradient through the filter's current site. End the cell with [`Self::end_cell`].
    #[inline(always)]
    pub fn expose(&mut self, exposure: &Exposure<L, S::N>, scale: L) {
        if !S::GAUSSIAN && self.counts_events() {
            self.counts.add_gradient(
                &self.readout,
                &self.site.centre,
                exposure,
                true,
                &mut self.readout_gradient,
            );
        } else {
            self.noise.expose(exposure, scale, self.sample.count);
        }
    }

    /// `pull` is empty, or else takes minus the gradient in the sample. `observed` is what `read` returned.
    #[inline(always)]
    pub fn end_cell(&mut self, observed: bool, pull: &mut [L]) {
        outlined_unless!(S::M::FIXED, L, {
            if observed && (S::GAUSSIAN || !self.counts_events()) {
                let found = self.noise.add_gradient(&self.site.centre, &mut self.readout_gradient);
                if !pull.is_empty() {
                    found.write(pull);
                }
            }
        })
    }

    #[inline(always)]
    pub fn add_gradient(&self, gradient: &mut Parameters<L>) {
        outlined_unless!(S::GAUSSIAN, L, {
            self.readout_gradient.matrix.add_into(&mut gradient.observation_matrix, 0);
            self.readout_gradient.offset.add_into(&mut gradient.observation_offset, 0);
            self.noise.add_own_gradient(gradient);
        })
    }
}
