//! The filter and the sweeps.

use numpy::{PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;
use switchsde_core::coupled::Coupled;
use switchsde_core::filter::{Experiment, Filter, Grouping, Renewing};
use switchsde_core::{Detail, colour, whiten};

use crate::call::detached;
use crate::problem::{Problem, Report, refuse, row_major, table};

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
#[pyo3(signature = (problem, *, gradient = false, rows = false, chain = false, groups = 0, classes = Vec::new(), variants = None, gates = None, readouts = None, summing_axes = 0, zeros_held = false, diffusion_zeros_held = false, renewing = None))]
#[expect(clippy::too_many_arguments, reason = "they are keywords in Python")]
pub fn filter(
    py: Python,
    problem: Problem,
    gradient: bool,
    rows: bool,
    chain: bool,
    groups: usize,
    classes: Vec<usize>,
    variants: Option<(PyReadonlyArray1<u32>, PyReadonlyArray2<f64>)>,
    gates: Option<(PyReadonlyArray1<u32>, PyReadonlyArray2<f64>)>,
    readouts: Option<PyReadonlyArray2<f64>>,
    summing_axes: usize,
    zeros_held: bool,
    diffusion_zeros_held: bool,
    renewing: Option<(Vec<usize>, usize)>,
) -> PyResult<Report> {
    let grouping = (groups > 0).then_some(match &classes[..] {
        [] => Grouping::LastSwitch(groups),
        of_modes => Grouping::TimeSpent { groups, of_modes },
    });
    let mut experiment =
        Experiment { summing_axes, zeros_held, diffusion_zeros_held, ..Experiment::default() };
    if let Some((of_rows, records)) = &variants {
        (experiment.of_rows, experiment.variants) = (of_rows.as_slice()?, row_major(records)?);
    }
    if let Some((marks, gates)) = &gates {
        (experiment.marks, experiment.gates) = (marks.as_slice()?, row_major(gates)?);
    }
    if let Some((classes, axes)) = &renewing {
        experiment.renewing = Renewing { classes, axes: *axes };
    }
    experiment.readouts = readouts.as_ref().map(row_major).transpose()?.unwrap_or_default();
    let job = Filter { gradient, rows, chain, grouping, experiment };
    problem.solve(py, |model, data, settings| job.run(model, data, settings))
}

#[pyfunction]
pub fn coloured(
    py: Python,
    sums: PyReadonlyArray1<f64>,
    weights: Vec<f64>,
    mut earlier: Vec<f64>,
) -> PyResult<Py<PyArray1<f64>>> {
    let sums = sums.as_slice()?;
    detached(py, |_| colour(&weights, sums, &mut earlier))?;
    Ok(PyArray1::from_vec(py, earlier).unbind())
}

#[pyfunction]
pub fn whitened(
    py: Python,
    values: PyReadonlyArray2<f64>,
    weights: PyReadonlyArray2<f64>,
) -> PyResult<[Py<PyArray2<f64>>; 2]> {
    let channels = values.shape()[1];
    let (values, weights) = (row_major(&values)?, row_major(&weights)?);
    let [values, gains] = detached(py, |_| whiten(values, weights, channels))?;
    Ok([table(py, values, channels)?, table(py, gains, 1)?])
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
