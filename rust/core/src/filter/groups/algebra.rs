//! Sums and products of sparse square matrices, recorded so that a gradient can be carried back through them.

use std::ops::Range;
use std::sync::Arc;

use crate::lanes::Lane;

/// Which entries can be other than 0: in every block, those of one pattern, which products keep.
pub struct Pattern {
    /// For each entry, row by row, its place among those that are kept.
    places: Vec<Option<u32>>,
    kept: usize,
    /// The places of each term of a product: in the result, and in the two factors.
    terms: Vec<[u32; 3]>,
}

impl Pattern {
    /// The least that holds `links` (size, size) and the diagonal, for matrices of `blocks` by `blocks` blocks.
    pub fn new(blocks: usize, size: usize, mut links: Vec<bool>) -> Self {
        for via in 0..size {
            links[via * size + via] = true;
            for (i, j) in (0..size * size).map(|entry| (entry / size, entry % size)) {
                links[i * size + j] |= links[i * size + via] && links[via * size + j];
            }
        }
        let (all, mut kept) = (blocks * size, 0);
        let (mut places, mut rows) = (vec![None; all * all], vec![Vec::new(); all]);
        for (i, j) in (0..all * all).map(|entry| (entry / all, entry % all)) {
            if links[i % size * size + j % size] {
                places[i * all + j] = Some(kept);
                rows[i].push((j, kept));
                kept += 1;
            }
        }
        let mut terms = Vec::new();
        for (i, row) in rows.iter().enumerate() {
            for &(via, left) in row {
                terms.extend(
                    rows[via].iter().filter_map(|&(j, right)| Some([places[i * all + j]?, left, right])),
                );
            }
        }
        Self { places, kept: kept as usize, terms }
    }
}

/// A matrix in a [`Record`].
#[derive(Clone, Copy)]
pub struct Id(usize);

#[derive(Clone)]
enum Origin {
    Given,
    Product(Id, Id),
    /// Each term with its factor.
    Sum(Vec<(f64, Id)>),
}

#[derive(Clone)]
pub struct Record {
    pattern: Arc<Pattern>,
    origins: Vec<Origin>,
    /// Every matrix, end to end.
    entries: Vec<f64>,
}

impl Record {
    pub fn new(pattern: Arc<Pattern>) -> Self {
        Self { pattern, origins: Vec::new(), entries: Vec::new() }
    }

    #[inline]
    pub fn get(&self, id: Id, entry: usize) -> f64 {
        self.place(id, entry).map_or(0.0, |place| self.entries[place])
    }

    /// Where an entry of a matrix is, here and in a gradient.
    #[inline]
    pub fn place(&self, id: Id, entry: usize) -> Option<usize> {
        Some(id.0 * self.pattern.kept + self.pattern.places[entry]? as usize)
    }

    #[inline]
    fn range(&self, id: Id) -> Range<usize> {
        id.0 * self.pattern.kept..(id.0 + 1) * self.pattern.kept
    }

    /// From all its entries, row by row.
    pub fn given(&mut self, entries: &[f64]) -> Id {
        self.push(Origin::Given, |out, _, pattern| {
            for entry in 0..entries.len() {
                if let Some(place) = pattern.places[entry] {
                    out[place as usize] = entries[entry];
                }
            }
        })
    }

    pub fn product(&mut self, a: Id, b: Id) -> Id {
        let (left, right) = (self.range(a), self.range(b));
        self.push(Origin::Product(a, b), |out, earlier, pattern| {
            let (left, right) = (&earlier[left], &earlier[right]);
            for &[to, i, j] in &pattern.terms {
                out[to as usize] += left[i as usize] * right[j as usize];
            }
        })
    }

    pub fn sum(&mut self, terms: &[(f64, Id)]) -> Id {
        self.push(Origin::Sum(terms.to_vec()), |out, earlier, _| {
            for &(factor, id) in terms {
                add_scaled(out, factor, &earlier[id.0 * out.len()..]);
            }
        })
    }

    /// `fill` gets the new matrix, cleared, and the entries of the earlier ones.
    fn push(&mut self, origin: Origin, fill: impl FnOnce(&mut [f64], &[f64], &Pattern)) -> Id {
        let first = self.entries.len();
        self.entries.resize(first + self.pattern.kept, 0.0);
        let (earlier, out) = self.entries.split_at_mut(first);
        fill(out, earlier, &self.pattern);
        self.origins.push(origin);
        Id(self.origins.len() - 1)
    }

    /// The entries of all its matrices.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Adds the gradient in each matrix to those in the matrices that it was made from, last first.
    #[inline(always)]
    pub fn carry_back<L: Lane>(&self, gradient: &mut [L]) {
        for index in (0..self.origins.len()).rev() {
            let (earlier, own) = gradient.split_at_mut(index * self.pattern.kept);
            match &self.origins[index] {
                Origin::Given => {}
                Origin::Sum(terms) => {
                    for &(factor, id) in terms {
                        add_scaled(&mut earlier[self.range(id)], factor, own);
                    }
                }
                &Origin::Product(a, b) => {
                    let (left, right) = (self.range(a).start, self.range(b).start);
                    for &[to, i, j] in &self.pattern.terms {
                        let (i, j) = (left + i as usize, right + j as usize);
                        earlier[i] += own[to as usize] * L::splat(self.entries[j]);
                        earlier[j] += own[to as usize] * L::splat(self.entries[i]);
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn add_scaled<L: Lane>(out: &mut [L], factor: f64, term: &[L]) {
    let term = &term[..out.len()];
    for i in 0..out.len() {
        out[i] += L::splat(factor) * term[i];
    }
}
