//! The published sweep.

use pyo3::prelude::*;
use switchsde_core::mixture::{Direction, Mixture, Records};

use crate::problem::{Problem, Report, refuse};
use crate::sweeps::detail_named;

#[pyfunction]
#[pyo3(signature = (problem, *, sweeps, direction = "natural", statistics = false, detail = "nothing"))]
pub fn mixture(
    py: Python,
    problem: Problem,
    sweeps: usize,
    direction: &str,
    statistics: bool,
    detail: &str,
) -> PyResult<Report> {
    let direction = match direction {
        "natural" => Direction::Natural,
        "plain" => Direction::Plain,
        other => return Err(refuse(format!("no direction is called {other:?}"))),
    };
    let records =
        if detail == "controls" { Records::Controls } else { Records::Posterior(detail_named(detail)?) };
    let job = Mixture { sweeps, direction, statistics, records };
    problem.solve(py, |model, data, settings| job.run(model, data, settings))
}
