mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use common::Case;
use switchsde_core::coupled::Coupled;
use switchsde_core::filter::Filter;
use switchsde_core::{Detail, Isa, Likelihood, Settings};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations(case: &Case, isa: Isa) -> usize {
    let settings = Settings { margin: usize::MAX, isa: Some(isa), ..Settings::new(1.0) };
    let (model, data, before) = (&case.model, &case.data(), ALLOCATIONS.get());
    Filter { gradient: true, rows: true }.run(model, data, &settings).unwrap();
    for detail in [Detail::Components, Detail::FullChain] {
        Coupled { sweeps: 1, gradient: true, detail }.run(model, data, &settings).unwrap();
    }
    ALLOCATIONS.get() - before
}

#[test]
fn more_rows_take_no_more_allocations() {
    for likelihood in [Likelihood::Gaussian, Likelihood::Student(4.0), Likelihood::Poisson] {
        for sizes in [[2, 1, 1], [3, 1, 1], [4, 1, 1], [2, 2, 3], [2, 3, 3]] {
            let [long, short] = [40, 20].map(|rows| Case::new(sizes, likelihood, false, rows));
            for isa in Isa::available() {
                // The first call grows the working memory that later ones reuse.
                let counts = [&long, &long, &short].map(|case| allocations(case, isa));
                assert_eq!(counts[1], counts[2], "{likelihood:?} {sizes:?} {isa:?}");
            }
        }
    }
}
