//! The exact step of a linear equation over a short time, as a Taylor series in its length.
//!
//! `dy = (A y + b) dt + D^½ dW` gives `y' ~ N((I + E) y + c, Q)`, with `E₁ = A`, `c₁ = b`, `Q₁ = D` and
//!
//! ```text
//! p E_p = A E_p−1      p c_p = A c_p−1      p Q_p = A Q_p−1 + Q_p−1 Aᵀ
//! ```

use crate::lanes::Lane;

/// With `RADIUS`, this leaves a relative error near 1e-12.
pub const DEGREE: usize = 11;
/// The largest `norm · length` that the series is good for.
pub const RADIUS: f64 = 0.5;

/// The coefficients of the powers 1 to `DEGREE` of the length.
pub type Terms<T> = [T; DEGREE];

#[derive(Clone)]
pub struct Series {
    links: Vec<[usize; 3]>,
    /// For each entry of E, and then of c and Q if the equation has them.
    pub entries: Vec<Terms<f64>>,
    pub norm: f64,
}

impl Series {
    /// `equation` is A (n, n), alone or followed by b and D.
    pub fn new(n: usize, equation: &[f64]) -> Self {
        let a = &equation[..n * n];
        let row_sum = a.chunks(n).map(|row| row.iter().map(|x| x.abs()).sum()).fold(0.0, f64::max);
        // Q moves twice as fast as E.
        let norm = if equation.len() > n * n { 2.0 * row_sum } else { row_sum };
        let mut entries = vec![[0.0; DEGREE]; equation.len()];
        for (terms, &first) in entries.iter_mut().zip(equation) {
            terms[0] = first;
        }
        let links = links(n, equation.len());
        for p in 1..DEGREE {
            let share = 1.0 / (p + 1) as f64;
            for &[to, rate, from] in &links {
                entries[to][p] += share * a[rate] * entries[from][p - 1];
            }
        }
        Self { links, entries, norm }
    }

    /// Turns a gradient with respect to `entries` into one with respect to the equation. That is left in each
    /// entry's first term.
    #[inline(always)]
    pub fn carry_back<L: Lane>(&self, adjoints: &mut [Terms<L>]) {
        for p in (1..DEGREE).rev() {
            let share = L::splat(1.0 / (p + 1) as f64);
            for &[to, rate, from] in &self.links {
                let pull = share * adjoints[to][p];
                adjoints[rate][0] += pull * L::splat(self.entries[from][p - 1]);
                adjoints[from][p - 1] += pull * L::splat(self.entries[rate][0]);
            }
        }
    }
}

/// Lists each product of the recurrence: the entry that it adds to, A's entry, and the last term's.
fn links(n: usize, entries: usize) -> Vec<[usize; 3]> {
    let mut links = Vec::with_capacity(n * n * (3 * n + 1));
    let mut visit = |to, rate, from| links.push([to, rate, from]);
    let (offset, cov) = (n * n, n * n + n);
    for i in 0..n {
        for k in 0..n {
            for j in 0..n {
                visit(i * n + j, i * n + k, k * n + j);
            }
            if entries > offset {
                visit(offset + i, i * n + k, offset + k);
                for j in 0..n {
                    visit(cov + i * n + j, i * n + k, cov + k * n + j);
                    visit(cov + j * n + i, i * n + k, cov + j * n + k);
                }
            }
        }
    }
    links
}
