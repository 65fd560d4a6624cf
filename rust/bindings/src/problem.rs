//! The arguments that every sweep takes, and the report that it gives.

use std::collections::HashMap;

use ndarray::Array2;
use numpy::{
    Element, IntoPyArray, PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use switchsde_core::{self as core, Data, Grid, Isa, Likelihood, Model, Parameters, Piece, Settings};

use crate::call::detached;

/// Read from the attributes of `switchsde._kernel.engine.Problem`.
#[derive(FromPyObject)]
pub struct Problem<'py> {
    parameters: HashMap<String, PyReadonlyArrayDyn<'py, f64>>,
    likelihood: String,
    degrees_of_freedom: f64,
    values: PyReadonlyArray2<'py, f64>,
    variances: Option<PyReadonlyArray2<'py, f64>>,
    gaps: PyReadonlyArray1<'py, f64>,
    pieces: Vec<[usize; 4]>,
    step: f64,
    margin: usize,
    widest_margin: usize,
    tolerance: f64,
    blocks: usize,
    threads: usize,
    instruction_set: Option<String>,
}

#[pyclass(frozen, get_all, module = "switchsde._core")]
pub struct Report {
    objectives: Py<PyArray2<f64>>,
    gradient: HashMap<&'static str, Py<PyArray1<f64>>>,
    output: Py<PyArray2<f64>>,
    last_law: Py<PyArray1<f64>>,
    starts: Py<PyArray2<usize>>,
    values: Py<PyArray1<f64>>,
    scores: HashMap<&'static str, Py<PyArray1<f64>>>,
    visits: Py<PyArray2<usize>>,
    by_variant: Py<PyArray1<f64>>,
    by_readout: Py<PyArray2<f64>>,
    margin: usize,
    seam: f64,
}

pub fn refuse(message: impl ToString) -> PyErr {
    PyValueError::new_err(message.to_string())
}

/// The entries of a table, which must be stored row by row.
pub fn row_major<'a>(table: &'a PyReadonlyArray2<f64>) -> PyResult<&'a [f64]> {
    table.as_array().to_slice().ok_or_else(|| refuse("tables must be C-contiguous"))
}

/// `entries` as rows of `width`.
pub fn table<T: Element>(py: Python, entries: Vec<T>, width: usize) -> PyResult<Py<PyArray2<T>>> {
    let shape = (entries.len() / width.max(1), width);
    Ok(Array2::from_shape_vec(shape, entries).map_err(refuse)?.into_pyarray(py).unbind())
}

impl Problem<'_> {
    pub fn solve(
        &self,
        py: Python,
        solver: impl FnOnce(&Model, &Data, &Settings) -> core::Result<core::Report> + Send,
    ) -> PyResult<Report> {
        let parameters = Parameters::from_arrays(Parameters::NAMES.map(|name| {
            self.parameters
                .get(name)
                .map(|array| array.as_array().iter().copied().collect())
                .unwrap_or_default()
        }));
        let likelihood = match self.likelihood.as_str() {
            "gaussian" => Likelihood::Gaussian,
            "student" => Likelihood::Student(self.degrees_of_freedom),
            "poisson" => Likelihood::Poisson,
            other => return Err(refuse(format!("no likelihood is called {other:?}"))),
        };
        let isa = self.instruction_set.as_ref().map(|name| {
            let found = Isa::available().into_iter().find(|isa| isa.name() == name);
            found.ok_or_else(|| refuse(format!("this processor has no instruction set {name:?}")))
        });
        let pieces: Vec<_> =
            self.pieces.iter().map(|&[a, b, c, d]| Piece { rows: a..d, core: b..c }).collect();
        let data = Data {
            values: row_major(&self.values)?,
            variances: self.variances.as_ref().map(row_major).transpose()?,
            gaps: self.gaps.as_slice()?,
            pieces: &pieces,
        };
        let (grid, isa) = (Grid { step: self.step }, isa.transpose()?);
        let Self { margin, widest_margin, tolerance, blocks, threads, .. } = *self;
        let report = detached(py, |interrupted| {
            let settings =
                Settings { grid, margin, widest_margin, tolerance, blocks, threads, isa, interrupted };
            solver(&Model::new(parameters, likelihood)?, &data, &settings)
        })?;
        let named = |gradient: Option<&Parameters>| {
            let all = gradient.into_iter().flat_map(|own| Parameters::NAMES.into_iter().zip(own.arrays()));
            let given = all.filter(|(name, _)| self.parameters.contains_key(*name));
            given.map(|(name, array)| (name, PyArray1::from_slice(py, array).unbind())).collect()
        };
        Ok(Report {
            objectives: table(py, report.objectives.concat(), pieces.len())?,
            gradient: named(report.scores.total().as_ref()),
            scores: named(report.scores.gradient.as_ref().filter(|_| blocks > 0)),
            starts: table(py, report.scores.starts.concat(), 2)?,
            values: report.scores.values.into_pyarray(py).unbind(),
            visits: table(py, report.visits.concat(), 2)?,
            output: table(py, report.output, report.width)?,
            last_law: report.last_law.into_pyarray(py).unbind(),
            by_variant: report.by_variant.into_pyarray(py).unbind(),
            by_readout: table(py, report.by_readout.concat(), pieces.len())?,
            margin: report.margin,
            seam: report.seam,
        })
    }
}
