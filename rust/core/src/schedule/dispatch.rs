//! Chooses the compiled instance of a job for the processor and the sizes, and runs it on one tape.

use super::memory::Memory;
use super::plan::Plan;
use super::{Job, Tally, Task, Watch};
use crate::data::{Data, Piece};
use crate::dims::{Dynamic, Fixed, Instance, Shape};
use crate::error::Result;
use crate::grid::Grid;
use crate::lanes::{Isa, Lane};
use crate::model::{Likelihood, Model, Sizes};
use crate::tape::{Sink, Tape};

type OneChannel<K, const GAUSSIAN: bool> = Instance<Fixed<1>, K, Fixed<1>, GAUSSIAN>;
/// One channel of a state with a second axis, such as slow noise.
type SecondAxis<K> = Instance<Fixed<2>, K, Fixed<1>, true>;
type AnyChannels<N> = Instance<N, Dynamic, Dynamic, false>;

pub struct Order<'a, J> {
    pub job: &'a J,
    pub model: &'a Model,
    pub data: &'a Data<'a>,
    pub grid: Grid,
    pub plan: &'a Plan,
    /// The tape's windows.
    pub group: &'a [usize],
    pub watch: &'a Watch<'a>,
}

impl<J: Job> Order<'_, J> {
    /// `isa` must be one of [`Isa::available`].
    pub fn run(&self, isa: Isa, memory: &mut Memory, parts: &mut [&mut [f64]]) -> Result<Tally> {
        let sink = &mut Sink::new(parts);
        with_lanes!(isa, L => self.on_lanes::<L>(memory, sink))
    }

    fn on_lanes<L: Lane>(&self, memory: &mut Memory, sink: &mut Sink) -> Result<Tally> {
        let Sizes { modes, dimensions, channels, .. } = self.model.sizes;
        let windows: Vec<_> = self.group.iter().map(|&window| self.plan.windows[window].clone()).collect();
        let origins: Vec<_> =
            self.group.iter().map(|&window| self.data.pieces[self.plan.pieces[window]].rows.start).collect();
        let mut cells = 0;
        for Piece { rows, .. } in &windows {
            cells = cells.max(1 + self.grid.count(self.data.gaps, rows.clone(), rows.start)?);
        }
        let width = Tape::<L>::width(self.data, self.model.sizes) + self.job.memory(self.model.sizes);
        let mut memory = memory.lanes::<L>(cells + Tape::<L>::spare(self.model.sizes), width)?;
        let tape = &Tape::lay(self.model, self.data, self.grid, windows, &origins, cells, &mut memory)?;

        if const { L::WIDTH > 1 && J::LEARNS } {
            match (dimensions, channels, modes, self.model.likelihood) {
                (1, 1, 4.., Likelihood::Gaussian) => {
                    return self.on::<L, OneChannel<Dynamic, true>>(tape, memory, sink);
                }
                (2, 1, 2, Likelihood::Gaussian) => {
                    return self.on::<L, SecondAxis<Fixed<2>>>(tape, memory, sink);
                }
                (2, 1, _, Likelihood::Gaussian) => {
                    return self.on::<L, SecondAxis<Dynamic>>(tape, memory, sink);
                }
                _ => {}
            }
        }
        if const { L::WIDTH > 1 && J::WIDE } {
            match dimensions {
                3 => return self.on::<L, AnyChannels<Fixed<3>>>(tape, memory, sink),
                4 => return self.on::<L, AnyChannels<Fixed<4>>>(tape, memory, sink),
                _ => {}
            }
        }
        // Each instance adds seconds to the build, so the scalar fallback has only the two general ones.
        if const { L::WIDTH > 1 } {
            match (dimensions, channels, modes, self.model.likelihood) {
                (1, 1, 2, Likelihood::Gaussian) => {
                    return self.on::<L, OneChannel<Fixed<2>, true>>(tape, memory, sink);
                }
                (1, 1, 3, Likelihood::Gaussian) => {
                    return self.on::<L, OneChannel<Fixed<3>, true>>(tape, memory, sink);
                }
                (2, ..) => return self.on::<L, AnyChannels<Fixed<2>>>(tape, memory, sink),
                _ => {}
            }
        }
        match (dimensions, channels) {
            (1, 1) => self.on::<L, OneChannel<Dynamic, false>>(tape, memory, sink),
            _ => self.on::<L, AnyChannels<Dynamic>>(tape, memory, sink),
        }
    }

    fn on<L: Lane, S: Shape>(&self, tape: &Tape<L>, memory: &mut [L], sink: &mut Sink) -> Result<Tally> {
        let task = Task {
            shape: S::new(self.model.sizes),
            model: self.model,
            tape,
            blocks: &self.group.iter().map(|&window| self.plan.blocks[window]).collect::<Vec<_>>(),
            watch: self.watch,
        };
        self.job.run(&task, memory, sink)
    }
}
