//! Calls the core without the GIL. This is the one place where its errors become Python's.

use std::cell::Cell;

use pyo3::exceptions::{PyFloatingPointError, PyKeyboardInterrupt, PyValueError};
use pyo3::prelude::*;
use switchsde_core::{Error, Result};

/// Runs `work`, giving it a function that is true once a signal handler has raised.
pub fn detached<T: Send>(
    py: Python,
    work: impl FnOnce(&dyn Fn() -> bool) -> Result<T> + Send,
) -> PyResult<T> {
    py.detach(|| {
        let raised = Cell::new(None);
        let interrupted =
            || Python::attach(|py| py.check_signals()).map_err(|error| raised.set(Some(error))).is_err();
        let result = work(&interrupted);
        match (raised.take(), result) {
            (Some(error), _) => Err(error),
            (None, Ok(value)) => Ok(value),
            (None, Err(Error::Interrupted)) => Err(PyKeyboardInterrupt::new_err(())),
            (None, Err(error @ (Error::NotFinite | Error::Stiff { .. }))) => {
                Err(PyFloatingPointError::new_err(error.to_string()))
            }
            (None, Err(error)) => Err(PyValueError::new_err(error.to_string())),
        }
    })
}
