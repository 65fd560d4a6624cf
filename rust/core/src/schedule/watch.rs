//! Lets a long call be stopped.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::model::Sizes;

pub const POLL: Duration = Duration::from_millis(50);
/// Roughly the arithmetic between two looks at the clock.
const OPERATIONS: usize = 1 << 18;

pub struct Watch<'a> {
    stop: &'a AtomicBool,
    interrupted: &'a dyn Fn() -> bool,
    polled: Cell<Instant>,
    /// One less than a power of two.
    period: usize,
}

impl<'a> Watch<'a> {
    pub(crate) fn new(sizes: Sizes, stop: &'a AtomicBool, interrupted: &'a dyn Fn() -> bool) -> Self {
        let Sizes { modes: k, dimensions: n, channels: m, .. } = sizes;
        let per_cell = k * n * n * (n + k + m) + k * k * k + m * m * m;
        Self {
            stop,
            interrupted,
            polled: Cell::new(Instant::now()),
            period: (OPERATIONS / per_cell).next_power_of_two() - 1,
        }
    }

    /// To be called at every cell of a pass.
    #[inline(always)]
    pub(crate) fn tick(&self, cell: usize) -> Result<()> {
        if cell & self.period == self.period { self.check() } else { Ok(()) }
    }

    #[cold]
    pub(crate) fn check(&self) -> Result<()> {
        if !self.stop.load(Ordering::Relaxed) && self.polled.get().elapsed() >= POLL {
            if (self.interrupted)() {
                self.stop.store(true, Ordering::Relaxed);
            }
            self.polled.set(Instant::now());
        }
        if self.stop.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}
