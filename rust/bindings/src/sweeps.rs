//! The filter and the sweeps.

use pyo3::prelude::*;
use switchsde_core::Detail;
use switchsde_core::coupled::Coupled;
use switchsde_core::filter::Filter;

use crate::problem::{Problem, Report, refuse};

pub fn detail_named(name: &str) -> PyResult<Detail> {
    match name {
        "nothing" => Ok(Detail::Nothing),
        "marginals" => Ok(Detail::Marginals),
        "components" => Ok(Detail::Components),
        "mode_chain" => Ok(Detail::ModeChain),
        "full_chain" => Ok(Detail::FullChain),
        other => Err(refuse(format!("no detail is called {other:?}"))),
    }
}

#[pyfunction]
#[pyo3(signature = (problem, *, gradient = false, rows = false, twinned = false))]
pub fn filter(py: Python, problem: Problem, gradient: bool, rows: bool, twinned: bool) -> PyResult<Report> {
    let run = if twinned { Filter::run_twinned } else { Filter::run };
    problem.solve(py, |model, data, settings| run(&Filter { gradient, rows }, model, data, settings))
}

#[pyfunction]
#[pyo3(signature = (problem, *, sweeps, gradient = false, detail = "nothing"))]
pub fn coupled(
    py: Python,
    problem: Problem,
    sweeps: usize,
    gradient: bool,
    detail: &str,
) -> PyResult<Report> {
    let job = Coupled { sweeps, gradient, detail: detail_named(detail)? };
    problem.solve(py, |model, data, settings| job.run(model, data, settings))
}
