//! Everything that can go wrong in a call.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{name} has {found} entries, but the other sizes need {expected}")]
    Length { name: &'static str, found: usize, expected: usize },
    #[error("{name} must be {requirement}")]
    Argument { name: &'static str, requirement: &'static str },
    #[error("the time step before row {row} is {gap}; it must be between 0 and 1e15 cells")]
    Gap { row: usize, gap: f64 },
    #[error("a rate of {rate:e} is too fast for a cell of length {length:e}")]
    Stiff { rate: f64, length: f64 },
    #[error("an unbroken stretch of {cells} cells needs {gigabytes:.1} GB, which is past the limit")]
    Memory { cells: usize, gigabytes: f64 },
    #[error("the result needs {gigabytes:.1} GB, which is too much; ask for fewer rows at once")]
    Output { gigabytes: f64 },
    #[error("the computation overflowed: the model is unstable or far from the data")]
    NotFinite,
    #[error("interrupted")]
    Interrupted,
}

pub(crate) fn require(holds: bool, name: &'static str, requirement: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Argument { name, requirement }) }
}

pub(crate) fn require_length(name: &'static str, found: usize, expected: usize) -> Result<()> {
    if found == expected { Ok(()) } else { Err(Error::Length { name, found, expected }) }
}

pub(crate) fn require_finite(values: &[f64]) -> Result<()> {
    // No early exit, so that the loop vectorises.
    if values.iter().fold(true, |all, x| all & x.is_finite()) { Ok(()) } else { Err(Error::NotFinite) }
}
