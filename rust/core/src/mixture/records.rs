//! What the sweep can report of its variational process.

use super::coast::Coast;
use super::drift_control::Feedback;
use super::process::Process;
use super::rate_control::Rates;
use super::runge_kutta::{ModeStepper, Passage, STAGES};
use crate::dims::{Dim, Dynamic, Instance, Shape};
use crate::error::Result;
use crate::lanes::Lane;
use crate::law::{Gaussian, Law, Step};
use crate::matrix::{Square, Vector};
use crate::model::Sizes;
use crate::posterior::Detail;
use crate::schedule::{Output, Report};
use crate::tape::Sink;

/// Records are written once after many sweeps, so one instance serves every size.
type AnySize = Instance<Dynamic, Dynamic, Dynamic, false>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Records {
    /// As for the coupled sweep. Here the mode is known at the nodes, so a chain has two records for each
    /// cell: its halves, with the cell's whole jump between them.
    Posterior(Detail),
    /// For each cell: 1 if a row ends it, its length, Λ̃ (K, K) and each mode's (A, b, D). Then, at its end,
    /// q_Z and each mode's (μ, Σ), and ν and each mode's (s, S).
    Controls,
}

impl Records {
    pub(super) fn output(self, sizes: Sizes) -> Output {
        match self {
            Records::Controls => {
                Output::Cells(2 + sizes.modes * (sizes.modes + sizes.step()) + 2 * sizes.law())
            }
            Records::Posterior(detail) => match detail.output(sizes) {
                Output::Cells(width) => Output::Cells(2 * width),
                other => other,
            },
        }
    }

    /// Parts each cell of a chain into its two records, of which the second ends the row.
    pub(super) fn finish(self, report: &mut Report) {
        if matches!(self, Records::Posterior(Detail::ModeChain | Detail::FullChain)) {
            report.width /= 2;
            for halves in report.output.chunks_exact_mut(2 * report.width) {
                halves.swap(0, report.width);
            }
        }
    }
}

pub fn write<L: Lane>(records: Records, process: &Process<L>, sink: &mut Sink) -> Result<()> {
    let shape = AnySize::new(process.model.sizes);
    match records.output(process.model.sizes) {
        Output::Nothing => Ok(()),
        Output::Rows(width) => rows(shape, process, &mut vec![L::zero(); width], sink),
        Output::Cells(width) if records == Records::Controls => {
            controls(shape, process, &mut vec![L::zero(); width], sink)
        }
        Output::Cells(width) => chain(shape, process, &mut vec![L::zero(); width], sink),
    }
}

fn rows<L: Lane>(shape: AnySize, process: &Process<L>, record: &mut [L], sink: &mut Sink) -> Result<()> {
    outlined!(L, {
        let (mut law, mut state) = (Law::new(shape), Gaussian::new(shape.n()));
        for cell in 0..process.tape.cells {
            process.watch.tick(cell)?;
            if sink.wants_row(process.tape, cell) {
                law.read(process.laws.get(cell));
                law.marginal(&mut state);
                let rest = state.write(law.probs.write(record));
                if !rest.is_empty() {
                    law.write(rest);
                }
                sink.put_row(process.tape, cell, record);
            }
        }
        Ok(())
    })
}

fn controls<L: Lane>(shape: AnySize, process: &Process<L>, record: &mut [L], sink: &mut Sink) -> Result<()> {
    let priors = process.equations(shape.n());
    outlined!(L, {
        let (mut passage, mut feedback) = (Passage::new(shape.n()), Feedback::new(shape.n()));
        let mut rates = Rates::new(shape.k(), &process.model.parameters.rates);
        for cell in 0..process.tape.cells {
            process.watch.tick(cell)?;
            rates.read(process.tilts.get(cell));
            record[1] = process.tape.length(cell);
            let mut rest = rates.generator.write(&mut record[2..]);
            for (mode, prior) in priors.iter().enumerate() {
                feedback.read(process.feedbacks.get(cell), mode);
                feedback.steer(prior, &mut passage.equation, &mut passage.penalty);
                rest = write_step(&passage.equation, rest);
            }
            let (law, multipliers) = rest.split_at_mut(rest.len() / 2);
            law.copy_from_slice(process.laws.get(cell));
            multipliers.copy_from_slice(process.multipliers.get(cell));
            sink.put_cell(process.tape, cell, record);
        }
        Ok(())
    })
}

fn chain<L: Lane>(shape: AnySize, process: &Process<L>, record: &mut [L], sink: &mut Sink) -> Result<()> {
    let (n, k, tape) = (shape.n(), shape.k(), process.tape);
    let (priors, modes) = (process.equations(n), k.len());
    let mut drift_coast = Coast::<L, _, true>::new(n, process)?;
    let mut rate_coast = Coast::<L, _, false>::new(k, process)?;
    outlined!(L, {
        let (mut passage, mut feedback, mut state) = (Passage::new(n), Feedback::new(n), Gaussian::new(n));
        let (mut rates, mut stepper) = (Rates::new(k, &process.model.parameters.rates), ModeStepper::new(k));
        let (mut jump, mut stay, mut probs) = (Square::square(k), Square::square(k), Vector::vector(k));
        let mut weights = vec![L::zero(); modes * STAGES];
        stay.add_diagonal(L::one());
        for cell in 0..tape.cells {
            process.watch.tick(cell)?;
            rates.read(process.tilts.get(cell));
            for i in 0..modes {
                probs.read(&stay.flat()[i * modes..]);
                let length = process.steered_length(cell, process.rate_limit);
                stepper.forward(&rates.generator, length, &mut probs, &mut weights);
                probs.write(&mut jump.flat_mut()[i * modes..]);
            }
            rate_coast.set_cell(tape.length(cell), 1.0);
            if let Some((lanes, prior)) = rate_coast.jump() {
                jump.set_where(lanes, prior);
            }

            let (first, second) = record.split_at_mut(record.len() / 2);
            (first[1], second[1]) = (tape.length(cell).half(), tape.length(cell).half());
            probs.read(process.laws.get(cell.saturating_sub(1)));
            let mut first = jump.write(probs.write(&mut first[2..]));
            probs.read(process.laws.get(cell));
            let mut second = stay.write(probs.write(&mut second[2..]));
            if !first.is_empty() {
                drift_coast.set_cell(tape.length(cell), 0.5);
                for (mode, prior) in priors.iter().enumerate() {
                    feedback.read(process.feedbacks.get(cell), mode);
                    passage.integrate(
                        prior,
                        &feedback,
                        process.steered_length(cell, process.drift_limit).half(),
                    );
                    drift_coast.replace(mode, &mut passage.whole);
                    second = write_step(&passage.whole, second);
                    if cell == 0 {
                        process.read_state(n, 0, mode, &mut state);
                        passage.whole.gain.clear();
                        passage.whole.offset.set(&state.mean);
                        passage.whole.cov.set(&state.cov);
                    }
                    first = write_step(&passage.whole, first);
                }
            }
            sink.put_cell(tape, cell, record);
        }
        Ok(())
    })
}

#[inline(always)]
fn write_step<'a, L: Lane, N: Dim>(step: &Step<L, N>, record: &'a mut [L]) -> &'a mut [L] {
    step.cov.write(step.offset.write(step.gain.write(record)))
}
