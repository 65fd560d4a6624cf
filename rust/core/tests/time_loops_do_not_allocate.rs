mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use common::Case;
use switchsde_core::coupled::Coupled;
use switchsde_core::filter::{Filter, Grouping};
use switchsde_core::mixture::{Direction, Mixture, Records};
use switchsde_core::{Detail, Isa, Likelihood, Settings};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises pass on unchanged.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above, and every pointer came from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations(case: &Case, likelihood: Likelihood) -> usize {
    let settings = Settings { margin: usize::MAX, isa: Some(Isa::available()[0]), ..Settings::new(1.0) };
    let (model, data, before) = (&case.model, &case.data(), ALLOCATIONS.get());
    // A table of uneven gaps grows with their variety.
    let even = data.gaps.iter().all(|&gap| gap == 1.0);
    for grouping in [None, even.then_some(Grouping::LastSwitch(2))] {
        Filter { gradient: true, rows: true, grouping, ..Filter::default() }
            .run(model, data, &settings)
            .unwrap();
    }
    for detail in [Detail::Components, Detail::FullChain] {
        Coupled { sweeps: 1, gradient: true, detail }.run(model, data, &settings).unwrap();
    }
    if likelihood == Likelihood::Gaussian {
        let mixture = Mixture {
            sweeps: 2,
            direction: Direction::Natural,
            statistics: true,
            records: Records::Controls,
        };
        mixture.run(model, data, &settings).unwrap();
    }
    ALLOCATIONS.get() - before
}

#[test]
fn more_rows_take_no_more_allocations() {
    for likelihood in [Likelihood::Gaussian, Likelihood::Student(4.0), Likelihood::Poisson] {
        let sizes = [[2, 1, 1], [3, 1, 1], [4, 1, 1], [2, 2, 3], [2, 3, 3]];
        for (sizes, regular) in sizes.into_iter().flat_map(|sizes| [(sizes, false), (sizes, true)]) {
            let [long, short] = [12, 6].map(|rows| Case::new(sizes, likelihood, regular, rows));
            // The first call grows the working memory that later ones reuse.
            let counts = [&long, &long, &short].map(|case| allocations(case, likelihood));
            assert_eq!(counts[1], counts[2], "{likelihood:?} {sizes:?}");
        }
    }
}
