//! Working memory that is kept between calls, since fresh pages cost as much as a pass over them.

use std::sync::Mutex;

use crate::error::{Error, Result};
use crate::lanes::Lane;

const MOST_BYTES: usize = 4 << 30;
const MOST_KEPT_BYTES: usize = 32 << 20;
const MOST_RESULT_BYTES: usize = 32 << 30;

/// Room for a result, or an error where `vec!` would abort the process.
pub fn zeros(len: usize) -> Result<Vec<f64>> {
    let bytes = len.saturating_mul(size_of::<f64>());
    if bytes > MOST_RESULT_BYTES || Vec::<f64>::new().try_reserve_exact(len).is_err() {
        return Err(Error::Output { gigabytes: bytes as f64 / 1e9 });
    }
    Ok(vec![0.0; len])
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Block([f64; 8]);

/// Only ever tried, never waited for: a forked child may find it locked.
static SPARE: Mutex<Vec<Vec<Block>>> = Mutex::new(Vec::new());

pub struct Memory(Vec<Block>);

impl Memory {
    pub fn borrow() -> Self {
        Self(SPARE.try_lock().ok().and_then(|mut spare| spare.pop()).unwrap_or_default())
    }

    /// `width` entries for each cell, holding stale numbers.
    pub fn lanes<L: Lane>(&mut self, cells: usize, width: usize) -> Result<&mut [L]> {
        let bytes = cells.saturating_mul(width).saturating_mul(size_of::<L>());
        let blocks = bytes.div_ceil(size_of::<Block>());
        if blocks > self.0.len() {
            self.0 = Vec::new();
            if bytes > MOST_BYTES || self.0.try_reserve_exact(blocks).is_err() {
                return Err(Error::Memory { cells, gigabytes: bytes as f64 / 1e9 });
            }
            self.0.resize(blocks, Block([0.0; 8]));
        }
        // SAFETY: the blocks are initialised f64s, enough of them, and aligned for every lane type.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), cells * width) })
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if size_of_val(self.0.as_slice()) <= MOST_KEPT_BYTES
            && let Ok(mut spare) = SPARE.try_lock()
        {
            spare.push(std::mem::take(&mut self.0));
        }
    }
}
