//! Shares a plan's tapes among threads. They live for one call only, so a forked process can call again.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use super::memory::Memory;
use super::plan::Plan;
use super::watch::{POLL, Watch};
use super::{Job, Ledger, Settings, Tally, dispatch};
use crate::data::Data;
use crate::error::{Error, Result, require_finite};
use crate::model::Model;

/// Each block's ledger. Tapes are added in their order as they arrive, since keeping them all is costly.
#[derive(Default)]
struct Total {
    ledgers: Vec<Ledger>,
    added: usize,
    waiting: BTreeMap<usize, Vec<Ledger>>,
}

impl Total {
    fn add(&mut self, plan: &Plan, tape: usize, ledgers: Vec<Ledger>) {
        self.waiting.insert(tape, ledgers);
        while let Some(ledgers) = self.waiting.remove(&self.added) {
            for (&window, ledger) in plan.group(self.added).iter().zip(ledgers) {
                self.ledgers[plan.blocks[window]].add(ledger);
            }
            self.added += 1;
        }
    }
}

/// Returns a tally for each of the plan's groups, and a ledger for each block. Window i writes the next
/// `lengths[i]` entries of `output`.
pub fn run<J: Job>(
    job: &J,
    model: &Model,
    data: &Data,
    settings: &Settings,
    plan: &Plan,
    lengths: &[usize],
    mut output: &mut [f64],
) -> Result<(Vec<Tally>, Vec<Ledger>)> {
    let mut parts: Vec<_> =
        lengths.iter().map(|&length| output.split_off_mut(..length).unwrap_or_default()).collect();
    let mut results: Vec<Result<Tally>> = plan.groups().map(|_| Err(Error::Interrupted)).collect();
    let queue = Mutex::new(plan.groups().zip(&mut results).enumerate().map(|(index, (group, result))| {
        let parts: Vec<_> = group.iter().map(|&window| std::mem::take(&mut parts[window])).collect();
        (index, group, parts, result)
    }));
    let (stop, grid) = (AtomicBool::new(false), settings.grid);
    let ledgers = vec![Ledger::default(); plan.blocks.last().map_or(0, |last| last + 1)];
    let total = Mutex::new(Total { ledgers, ..Total::default() });
    let work = |watch: &Watch| {
        let mut memory = Memory::borrow();
        while let Some((index, group, mut parts, result)) =
            queue.lock().ok().and_then(|mut queue| queue.next())
        {
            let order = dispatch::Order { job, model, data, grid, plan, group, watch };
            *result = watch.check().and_then(|()| order.run(plan.isa, &mut memory, &mut parts));
            if let Err(error) = parts.iter().try_for_each(|part| require_finite(part)) {
                *result = Err(error);
            }
            if let (Ok(tally), Ok(mut total)) = (&mut *result, total.lock()) {
                total.add(plan, index, std::mem::take(&mut tally.ledgers));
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
            Ok((results.into_iter().collect::<Result<_>>()?, total.into_inner().unwrap_or_default().ledgers))
        }
    }
}
