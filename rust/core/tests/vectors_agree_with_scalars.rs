//! Needs no Python, so it can check another architecture under an emulator.

mod common;

use common::Case;
use switchsde_core::coupled::Coupled;
use switchsde_core::{Detail, Isa, Likelihood, Settings};

fn results(case: &Case, isa: Isa) -> Vec<f64> {
    let settings = Settings { margin: 4, widest_margin: 4, isa: Some(isa), ..Settings::new(0.7) };
    let sweep = Coupled { sweeps: 1, gradient: true, detail: Detail::Marginals };
    let report = sweep.run(&case.model, &case.data(), &settings).unwrap();
    [report.objectives.concat(), report.output, report.scores.total().unwrap().arrays().concat()].concat()
}

#[test]
fn every_instruction_set_gives_the_same_sweep() {
    for (sizes, likelihood) in [
        ([3, 1, 1], Likelihood::Gaussian),
        ([4, 1, 1], Likelihood::Student(4.0)),
        ([2, 2, 3], Likelihood::Poisson),
        ([2, 3, 3], Likelihood::Gaussian),
    ] {
        let case = Case::new(sizes, likelihood, false, 12);
        let expected = results(&case, Isa::Scalar);
        for isa in Isa::available() {
            for (found, expected) in results(&case, isa).iter().zip(&expected) {
                assert!((found - expected).abs() < 1e-8 * (1.0 + expected.abs()), "{isa:?} {sizes:?}");
            }
        }
    }
}
