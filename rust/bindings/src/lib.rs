//! The extension `switchsde._core`: arrays in, arrays out. `_core.pyi` describes it.

mod call;
mod mixture;
mod paths;
mod problem;
mod sweeps;

#[pyo3::pymodule]
mod _core {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::mixture::mixture;
    #[pymodule_export]
    use crate::paths::{hidden_modes, likeliest_path, sample_paths};
    #[pymodule_export]
    use crate::problem::Report;
    #[pymodule_export]
    use crate::sweeps::{coloured, coupled, filter, whitened};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pyfunction]
    fn instruction_sets() -> Vec<&'static str> {
        switchsde_core::Isa::available().into_iter().map(switchsde_core::Isa::name).collect()
    }
}
