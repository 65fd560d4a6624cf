//! The backward passes: the multipliers from the end, with a reset at each sample, and the control updates.

mod drifts;
mod rates;

pub use drifts::drifts;
pub use rates::rates;
