//! Paths through a sweep's chain of cells.

use ndarray::{Array2, Array3};
use numpy::{IntoPyArray, PyArray2, PyArray3, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;
use switchsde_core::paths::{self, Chain};

use crate::call::detached;
use crate::problem::{refuse, row_major, table};

type Paths<'py> = (Bound<'py, PyArray2<i64>>, Bound<'py, PyArray3<f64>>);

#[pyfunction]
pub fn likeliest_path(
    py: Python,
    chain: PyReadonlyArray2<f64>,
    allowed: PyReadonlyArray2<bool>,
    first: Option<usize>,
    rows: usize,
) -> PyResult<(Py<PyArray2<f64>>, usize)> {
    let (records, width, modes) = (row_major(&chain)?, chain.shape()[1], allowed.shape()[0]);
    let allowed: Vec<bool> = allowed.as_array().iter().copied().collect();
    let (runs, next) =
        detached(py, |_| paths::likeliest(Chain::new(records, width, modes)?, &allowed, first, rows))?;
    let entries =
        runs.iter().flat_map(|run| [run.mode as f64, run.duration, run.weight, run.rows as f64, run.late]);
    Ok((table(py, entries.collect(), 5)?, next))
}

#[pyfunction]
pub fn sample_paths<'py>(
    py: Python<'py>,
    chain: PyReadonlyArray2<f64>,
    modes: usize,
    dimensions: usize,
    count: usize,
    seed: u64,
) -> PyResult<Paths<'py>> {
    let (records, width) = (row_major(&chain)?, chain.shape()[1]);
    let draws = detached(py, |stop| {
        paths::sample(Chain::new(records, width, modes)?, dimensions, count, seed, stop)
    })?;
    let modes = Array2::from_shape_vec((count, draws.rows), draws.modes).map_err(refuse)?;
    let states = Array3::from_shape_vec((count, draws.rows, dimensions), draws.states).map_err(refuse)?;
    Ok((modes.into_pyarray(py), states.into_pyarray(py)))
}

#[pyfunction]
pub fn hidden_modes(
    py: Python,
    likelihoods: PyReadonlyArray2<f64>,
    jump: PyReadonlyArray2<f64>,
) -> PyResult<(f64, [Py<PyArray2<f64>>; 2])> {
    let modes = likelihoods.shape()[1];
    if jump.shape() != [modes, modes] {
        return Err(refuse("jump must be square, with a row for each column of likelihoods"));
    }
    let (likelihoods, jump) = (row_major(&likelihoods)?, row_major(&jump)?);
    let found = detached(py, |_| paths::smoothed(likelihoods, jump))?;
    Ok((found.log_likelihood, [table(py, found.probs, modes)?, table(py, found.steps, modes)?]))
}
