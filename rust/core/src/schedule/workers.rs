//! Shares a plan's tapes among threads. They live for one call only, so a forked process can call again.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use super::memory::Memory;
use super::plan::Plan;
use super::watch::{POLL, Watch};
use super::{Input, Job, Settings, Sums, Tally, dispatch};
use crate::error::{Error, Result, require_finite};
use crate::model::Model;

/// The total of the tapes' sums. It is taken in their order as they arrive, since keeping them all is costly.
#[derive(Default)]
struct Total {
    sums: Sums,
    added: usize,
    waiting: BTreeMap<usize, Sums>,
}

impl Total {
    fn add(&mut self, tape: usize, sums: Sums) {
        self.waiting.insert(tape, sums);
        while let Some(sums) = self.waiting.remove(&self.added) {
            self.sums.add(sums);
            self.added += 1;
        }
    }
}

/// Returns a tally for each of the plan's groups, and the total of their sums. Window i writes the next
/// `lengths[i]` entries of `output`.
pub fn run<J: Job>(
    job: &J,
    model: &Model,
    Input { data, whitened }: Input,
    settings: &Settings,
    plan: &Plan,
    lengths: &[usize],
    mut output: &mut [f64],
) -> Result<(Vec<Tally>, Sums)> {
    let mut parts: Vec<_> =
        lengths.iter().map(|&length| output.split_off_mut(..length).unwrap_or_default()).collect();
    let mut results: Vec<Result<Tally>> = plan.groups().map(|_| Err(Error::Interrupted)).collect();
    let queue = Mutex::new(plan.groups().zip(&mut results).enumerate().map(|(index, (group, result))| {
        let parts: Vec<_> = group.iter().map(|&window| std::mem::take(&mut parts[window])).collect();
        (index, group, parts, result)
    }));
    let (stop, grid) = (AtomicBool::new(false), settings.grid);
    let total = Mutex::new(Total::default());
    let work = |watch: &Watch| {
        let mut memory = Memory::borrow();
        while let Some((index, group, mut parts, result)) =
            queue.lock().ok().and_then(|mut queue| queue.next())
        {
            let windows: Vec<_> = group.iter().map(|&window| plan.windows[window].clone()).collect();
            let blocks: &Vec<_> = &group.iter().map(|&window| plan.blocks[window]).collect();
            let order =
                dispatch::Order { job, model, data: &data, whitened, grid, windows: &windows, blocks, watch };
            *result = watch.check().and_then(|()| order.run(plan.isa, &mut memory, &mut parts));
            if let Err(error) = parts.iter().try_for_each(|part| require_finite(part)) {
                *result = Err(error);
            }
            if let (Ok(tally), Ok(mut total)) = (&mut *result, total.lock()) {
                total.add(index, std::mem::take(&mut tally.sums));
            }
            if result.is_err() {
                stop.store(true, Ordering::Relaxed);
                break;
            }
        }
    };
    thread::scope(|scope| {
        let (alive, finished) = mpsc::channel::<()>();
        for _ in 1..settings.threads.min(plan.groups().len()) {
            let (alive, work, stop) = (alive.clone(), &work, &stop);
            // If the system refuses a thread, the others take its share.
            let _ = thread::Builder::new().spawn_scoped(scope, move || {
                work(&Watch::new(model.sizes, stop, &|| false));
                drop(alive);
            });
        }
        drop(alive);
        let watch = Watch::new(model.sizes, &stop, settings.interrupted);
        work(&watch);
        while finished.recv_timeout(POLL) == Err(mpsc::RecvTimeoutError::Timeout) && watch.check().is_ok() {}
    });
    drop(queue);
    // A failure stops the other tapes, and is the cause to report.
    let cause =
        results.iter().filter_map(|result| result.as_ref().err()).find(|error| **error != Error::Interrupted);
    match cause {
        Some(error) => Err(error.clone()),
        None if stop.into_inner() => Err(Error::Interrupted),
        None => {
            Ok((results.into_iter().collect::<Result<_>>()?, total.into_inner().unwrap_or_default().sums))
        }
    }
}
