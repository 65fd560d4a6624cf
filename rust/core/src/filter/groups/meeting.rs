//! Every group meets a row's sample: through its innovation if there is one noisy channel, or else through sites.

use super::channel::Channel;
use super::equation::count;
use crate::dims::{Dim, Dynamic, Shape};
use crate::filter::adjoint::{Adjoint, Visit, Work, undo_update};
use crate::lanes::Lane;
use crate::law::Gaussian;
use crate::model::{Likelihood, Model, Parameters};
use crate::observation::{Innovations, Sensor};

/// What the forward pass kept of one row.
pub struct Met<'a, L> {
    pub sample: &'a [L],
    pub priors: &'a [L],
    /// The factor by which the sample changed each group's weight, and last the one that normalised them all.
    pub factors: &'a [L],
    pub notes: &'a [L],
    /// The law that the groups were merged into.
    pub merged: &'a [L],
    pub cost: L,
    /// Each mode's part of those factors that is not the sample's, or nothing.
    pub gates: &'a [L],
}

/// B after a row's sample: each mode's, unless each group has its own.
pub struct Afters<'a, L: Lane, N: Dim> {
    pub of_modes: &'a [Adjoint<L, N>],
    pub of_groups: &'a [Adjoint<L, N>],
}

impl<L: Lane, N: Dim> Afters<'_, L, N> {
    #[inline(always)]
    pub fn get(&self, mode: usize, group: usize) -> &Adjoint<L, N> {
        if N::SINGLE || self.of_groups.is_empty() { &self.of_modes[mode] } else { &self.of_groups[group] }
    }
}

pub enum Meeting<'a, L: Lane, S: Shape> {
    Channel(Channel<'a, L, S>),
    Sites(Box<Sites<L, S>>),
}

/// Returns the noise of a model that meets its samples through innovations.
pub fn innovations(model: &Model) -> Option<Innovations> {
    (model.sizes.channels == 1 && model.likelihood != Likelihood::Poisson)
        .then(|| Innovations::new(model.likelihood))
}

impl<'a, L: Lane, S: Shape> Meeting<'a, L, S> {
    /// `readouts` is empty, or has each lane's gain, factor on the noise and offsets.
    pub fn new(shape: S, model: &Model, innovations: Option<&'a Innovations>, readouts: &[L]) -> Self {
        outlined!(
            L,
            match innovations {
                Some(noise) => Self::Channel(Channel::new(shape, model, noise, readouts)),
                None if S::GAUSSIAN => unreachable!("every Gaussian instance has one channel"),
                None => Self::Sites(Box::new(Sites::new(shape, model, readouts))),
            }
        )
    }

    /// Writes each group's law given the sample to `updated`, with a cost in place of its weight. The sample's
    /// likelihood is then `factor · exp(−cost − constant)`. Returns the least cost, and the constant.
    #[inline(always)]
    pub fn update<G: Dim>(
        &mut self,
        each: G,
        sample: &[L],
        priors: &[L],
        notes: &mut [L],
        factors: &mut [L],
        updated: &mut [L],
    ) -> (L, L) {
        match self {
            Self::Channel(channel) => {
                outlined_unless!(
                    S::GAUSSIAN,
                    L,
                    channel.update(each, sample, priors, notes, factors, updated)
                )
            }
            Self::Sites(_) if S::GAUSSIAN => unreachable!(),
            Self::Sites(sites) => (sites.update(each.len(), sample, priors, factors, updated), L::zero()),
        }
    }

    /// Takes each mode's adjoint back to those of its groups before the sample. If there is a `pull`, the gradient
    /// in the readout and the noise is gathered, and `pull` is empty or takes minus that in the sample.
    #[inline(always)]
    pub fn undo<G: Dim>(
        &mut self,
        each: G,
        met: &Met<L>,
        afters: &Afters<L, S::N>,
        at_groups: &mut [Adjoint<L, S::N>],
        pull: Option<&mut [L]>,
    ) {
        match self {
            Self::Channel(channel) if S::GAUSSIAN => channel.undo(each, met, afters, at_groups, pull),
            _ if S::GAUSSIAN => unreachable!(),
            _ => self.undo_any(each.len(), met, afters, at_groups, pull),
        }
    }

    /// All reverse passes of an instance share this copy.
    #[inline(never)]
    fn undo_any(
        &mut self,
        each: usize,
        met: &Met<L>,
        afters: &Afters<L, S::N>,
        at_groups: &mut [Adjoint<L, S::N>],
        pull: Option<&mut [L]>,
    ) {
        match self {
            Self::Channel(channel) => {
                outlined!(L, channel.undo(Dynamic::new(each), met, afters, at_groups, pull))
            }
            Self::Sites(sites) => outlined!(L, sites.undo(each, met, afters, at_groups, pull)),
        }
    }

    /// Adds the gradient that was gathered, and returns that in `readouts`, with the first two as logarithms.
    pub fn add_gradient(&mut self, model: &Model, readouts: &[L], gradient: &mut Parameters<L>) -> Vec<L> {
        outlined!(
            L,
            match self {
                Self::Channel(channel) => channel.add_gradient(model, readouts, gradient),
                Self::Sites(_) if S::GAUSSIAN => unreachable!(),
                Self::Sites(sites) => {
                    let by_readouts = sites.sensor.undo_own(readouts);
                    sites.sensor.add_gradient(gradient);
                    by_readouts
                }
            }
        )
    }
}

pub struct Sites<L: Lane, S: Shape> {
    shape: S,
    sensor: Sensor<L, S>,
    states: [Gaussian<L, S::N>; 3],
    work: Work<L, S::N>,
}

#[inline(always)]
fn states<L: Lane, N: Dim>(n: N) -> [Gaussian<L, N>; 3] {
    [Gaussian::new(n), Gaussian::new(n), Gaussian::new(n)]
}

impl<L: Lane, S: Shape> Sites<L, S> {
    #[inline(always)]
    fn new(shape: S, model: &Model, readouts: &[L]) -> Self {
        let mut sensor = Sensor::new(shape, model);
        sensor.set_own(readouts);
        Self { shape, sensor, states: states(shape.n()), work: Work::new(shape.n()) }
    }

    #[inline(always)]
    fn update(&mut self, each: usize, sample: &[L], priors: &[L], factors: &mut [L], updated: &mut [L]) -> L {
        outlined!(L, {
            scratch!([prior, posterior, _] = self.states, S::N::FIXED => states(self.shape.n()));
            let (observed, width) = (self.sensor.read(sample), count(self.shape.n().len()));
            let mut least = L::splat(f64::INFINITY);
            for mode in self.shape.k().indices(0) {
                self.sensor.set_mode(mode);
                for group in mode * each..(mode + 1) * each {
                    prior.unpack(&priors[group * width..][..width]);
                    let (factor, cost) = if observed {
                        self.sensor.update(prior, &mut self.work.tilt, posterior)
                    } else {
                        posterior.set(prior);
                        (L::one(), L::zero())
                    };
                    posterior.pack(cost, &mut updated[group * width..][..width]);
                    (factors[group], least) = (factor, least.min(cost));
                }
            }
            least
        })
    }

    #[inline(always)]
    fn undo(
        &mut self,
        each: usize,
        met: &Met<L>,
        afters: &Afters<L, S::N>,
        at_groups: &mut [Adjoint<L, S::N>],
        pull: Option<&mut [L]>,
    ) {
        scratch!([prior, updated, merged] = self.states, S::N::FIXED => states(self.shape.n()));
        let (observed, width) = (self.sensor.read(met.sample), count(self.shape.n().len()));
        let (share, mut states) = (met.factors[at_groups.len()], &met.merged[afters.of_modes.len()..]);
        for mode in self.shape.k().indices(0) {
            self.sensor.set_mode(mode);
            states = merged.read(states);
            let cost = if let Some(gate) = met.gates.get(mode) { met.cost + gate.ln() } else { met.cost };
            for group in mode * each..(mode + 1) * each {
                let prob = prior.unpack(&met.priors[group * width..][..width]);
                let (ratio, after, before) =
                    (share * met.factors[group], afters.get(mode, group), &mut at_groups[group]);
                if observed {
                    self.sensor.find_peak(prior, &mut self.work.tilt, updated);
                    let visit =
                        Visit { prob, prior, updated, merged, cost, ratio: Some(ratio), alone: false };
                    undo_update(&visit, after, before, &mut self.sensor, &mut self.work, pull.is_some());
                } else {
                    before.mean = after.recentre(merged, prior, &mut before.slope);
                    before.curvature.set(&after.curvature);
                    before.scale(ratio);
                }
            }
        }
        if let Some(pull) = pull {
            self.sensor.end_cell(observed, pull);
        }
    }
}
