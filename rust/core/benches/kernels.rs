//! Cells per second on one thread: `cargo bench -p switchsde-core --features criterion`.

#[path = "../tests/common/mod.rs"]
mod common;

use std::time::Duration;

use common::Case;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use switchsde_core::Likelihood::{Gaussian, Poisson, Student};
use switchsde_core::coupled::Coupled;
use switchsde_core::filter::{Filter, Grouping};
use switchsde_core::{Detail, Isa, Settings};

const SWEEPS: usize = 10;

fn measure(criterion: &mut Criterion, name: &str, case: &Case, isa: Option<Isa>) {
    let (model, data) = (&case.model, &case.data());
    let (mut group, cells) = (criterion.benchmark_group(name), data.gaps.len());
    // A fit remembers its margin, so the search for one is not timed.
    let mut settings = Settings { isa, ..Settings::new(1.0) };
    group.throughput(Throughput::Elements(cells as u64));
    for (label, gradient) in [("filter", false), ("filter and gradient", true)] {
        let filter = Filter { gradient, grouping: Some(Grouping::LastSwitch(1)), ..Filter::default() };
        settings.margin = filter.run(model, data, &settings).unwrap().margin;
        group.bench_function(label, |bencher| bencher.iter(|| filter.run(model, data, &settings).unwrap()));
    }
    let coupled = Coupled { sweeps: SWEEPS, gradient: false, detail: Detail::Nothing };
    settings.margin = coupled.run(model, data, &settings).unwrap().margin;
    group.throughput(Throughput::Elements((SWEEPS * cells) as u64));
    group.bench_function("sweep", |bencher| bencher.iter(|| coupled.run(model, data, &settings).unwrap()));
}

fn models(criterion: &mut Criterion) {
    let cases = [
        ("2 modes", [2, 1, 1], Gaussian, true, 100_000),
        ("3 modes", [3, 1, 1], Gaussian, true, 100_000),
        ("3 modes, 100 rows", [3, 1, 1], Gaussian, true, 100),
        ("3 modes, irregular", [3, 1, 1], Gaussian, false, 50_000),
        ("3 modes, Student", [3, 1, 1], Student(4.0), true, 20_000),
        ("4 modes", [4, 1, 1], Gaussian, true, 50_000),
        ("8 modes", [8, 1, 1], Gaussian, true, 20_000),
        ("2 dimensions", [3, 2, 2], Gaussian, true, 20_000),
        ("20 channels", [3, 2, 20], Gaussian, true, 10_000),
        ("20 channels, Poisson", [3, 2, 20], Poisson, true, 5_000),
        ("4 dimensions, 8 modes", [8, 4, 4], Gaussian, true, 3_000),
        ("10 dimensions, 4 modes", [4, 10, 10], Gaussian, true, 2_000),
    ];
    for (name, sizes, likelihood, regular, rows) in cases {
        measure(criterion, name, &Case::new(sizes, likelihood, regular, rows), None);
    }
}

fn instruction_sets(criterion: &mut Criterion) {
    let case = Case::new([3, 1, 1], Gaussian, true, 50_000);
    for isa in Isa::available() {
        measure(criterion, isa.name(), &case, Some(isa));
    }
}

fn brief() -> Criterion {
    let second = Duration::from_secs(1);
    Criterion::default().sample_size(10).warm_up_time(second / 5).measurement_time(second)
}

criterion_group!(name = kernels; config = brief(); targets = models, instruction_sets);
criterion_main!(kernels);
