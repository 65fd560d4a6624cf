//! Sums and products of sparse square matrices, recorded so that slopes can be carried through them either way.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::lanes::Lane;

/// Whether a matrix has entries between blocks, and whether it has any off the diagonals of its blocks.
#[derive(Clone, Copy)]
pub struct Kind(usize);

impl Kind {
    pub const DIAGONAL: Self = Self(0);
    pub const BETWEEN: Self = Self(1);
    pub const WITHIN: Self = Self(2);
    pub const ANY: Self = Self(3);
}

/// The places of a term of a product: in the result, and in the two factors.
type Term = [u32; 3];

/// Which entries can be other than 0: in every block, those of one pattern, which products keep.
///
/// Entries that are equal whatever the parameters are share a place. Most of a walk's are.
pub struct Pattern {
    /// For each entry, row by row, its place among those that are kept.
    places: Vec<Option<u32>>,
    /// For each place, the first entry that has it.
    firsts: Vec<usize>,
    /// For each column, the row, place and kind of the entries that are kept. For each row, the like.
    columns: Vec<Vec<(usize, u32, Kind)>>,
    rows: Vec<Vec<(usize, u32, Kind)>>,
    pub kept: usize,
    /// The terms of a product, for each pair of kinds.
    terms: [[OnceLock<Vec<Term>>; 4]; 4],
}

impl Pattern {
    /// Returns the least for matrices of `blocks` by `blocks` blocks. `feeds` (size, size) names what is added to
    /// each entry of a block, in the matrices that will be given. Those may also hold multiples of the identity.
    pub fn new<T: Ord>(blocks: usize, size: usize, feeds: &[Vec<T>]) -> Self {
        let mut links: Vec<_> = feeds.iter().map(|own| !own.is_empty()).collect();
        for via in 0..size {
            links[via * size + via] = true;
            for i in 0..size {
                for j in 0..size {
                    links[i * size + j] |= links[i * size + via] && links[via * size + j];
                }
            }
        }
        let (all, alike, mut firsts) = (blocks * size, alike(size, &links, feeds), Vec::new());
        let (mut places, mut rows) = (vec![None; all * all], vec![Vec::new(); all]);
        let mut columns = rows.clone();
        let indices = || (0..blocks).flat_map(|block| (0..size).map(move |own| (block, own))).enumerate();
        for (i, (block, a)) in indices() {
            for (j, (other, b)) in indices().filter(|&(_, (_, b))| links[a * size + b]) {
                let kind = Kind(
                    usize::from(block != other) * Kind::BETWEEN.0 + usize::from(a != b) * Kind::WITHIN.0,
                );
                let first = alike[a * size + b];
                let place = places[(block * size + first / size) * all + other * size + first % size]
                    .unwrap_or_else(|| {
                        firsts.push(i * all + j);
                        firsts.len() as u32 - 1
                    });
                places[i * all + j] = Some(place);
                rows[i].push((j, place, kind));
                columns[j].push((i, place, kind));
            }
        }
        Self { places, columns, rows, kept: firsts.len(), firsts, terms: Default::default() }
    }

    /// Returns where an entry is kept, unless an earlier one stands for it.
    pub fn own_place(&self, entry: usize) -> Option<usize> {
        self.place(entry).filter(|&place| self.firsts[place] == entry)
    }

    /// Returns where an entry of a matrix is kept.
    pub fn place(&self, entry: usize) -> Option<usize> {
        self.places[entry].map(|place| place as usize)
    }

    /// Every place in a term is less than `kept`. Neighbouring terms have different results, so none waits.
    fn terms(&self, left: Kind, right: Kind) -> &[Term] {
        self.terms[left.0][right.0].get_or_init(|| {
            let (all, mut terms) = (self.rows.len(), Vec::new());
            for (column, row) in self.columns.iter().zip(&self.rows) {
                for &(i, first, _) in column.iter().filter(|own| own.2.0 & !left.0 == 0) {
                    for &(j, second, _) in row.iter().filter(|own| own.2.0 & !right.0 == 0) {
                        terms.extend(self.own_place(i * all + j).map(|to| [to as u32, first, second]));
                    }
                }
            }
            terms
        })
    }
}

/// Returns, for each entry of a block, the first that equals it in every sum and product of the given matrices.
///
/// Entries start alike if they are fed alike, and are parted until their terms in a product are alike too.
fn alike<T: Ord>(size: usize, links: &[bool], feeds: &[Vec<T>]) -> Vec<usize> {
    fn firsts<K: Ord>(keys: impl Iterator<Item = K>) -> Vec<usize> {
        let mut seen = BTreeMap::new();
        keys.enumerate().map(|(entry, key)| *seen.entry(key).or_insert(entry)).collect()
    }
    let entries = || (0..size * size).map(|entry| (entry, entry / size, entry % size));
    let mut found = firsts(entries().map(|(entry, a, b)| (links[entry], a == b, &feeds[entry])));
    loop {
        let finer = firsts(entries().map(|(entry, a, b)| {
            let ways = (0..size).filter(|via| links[a * size + via] && links[via * size + b]);
            let mut terms: Vec<_> = ways.map(|via| [found[a * size + via], found[via * size + b]]).collect();
            terms.sort_unstable();
            (found[entry], terms)
        }));
        if finer == found {
            return found;
        }
        found = finer;
    }
}

/// A matrix in a [`Record`].
#[derive(Clone, Copy, PartialEq)]
pub struct Id(usize);

impl Id {
    /// Every record starts with this matrix, and spends nothing on terms that hold it.
    pub const ZERO: Self = Self(0);
}

/// A matrix is `scale` times a sum of products, plus a sum of multiples. One that was given has neither.
#[derive(Clone)]
struct Origin {
    kind: Kind,
    scale: f64,
    products: Range<usize>,
    multiples: Range<usize>,
}

#[derive(Clone)]
pub struct Record {
    pub pattern: Arc<Pattern>,
    origins: Vec<Origin>,
    products: Vec<(Id, Id)>,
    multiples: Vec<(f64, Id)>,
    /// Every matrix, end to end.
    pub entries: Vec<f64>,
}

impl Record {
    pub fn new(pattern: Arc<Pattern>) -> Self {
        let (origins, products, multiples, entries) = Default::default();
        let mut record = Self { pattern, origins, products, multiples, entries };
        record.given(Kind::DIAGONAL);
        record
    }

    /// Returns where a matrix is, both here and among slopes.
    #[inline(always)]
    pub fn range(&self, id: Id) -> Range<usize> {
        id.0 * self.pattern.kept..(id.0 + 1) * self.pattern.kept
    }

    /// Adds a matrix of zeros, for the caller to fill with entries of this kind.
    pub fn given(&mut self, kind: Kind) -> Id {
        self.entries.resize(self.entries.len() + self.pattern.kept, 0.0);
        self.origins.push(Origin { kind, scale: 1.0, products: 0..0, multiples: 0..0 });
        Id(self.origins.len() - 1)
    }

    pub fn product(&mut self, a: Id, b: Id) -> Id {
        self.combine(1.0, &[(a, b)], &[])
    }

    pub fn sum(&mut self, multiples: &[(f64, Id)]) -> Id {
        self.combine(1.0, &[], multiples)
    }

    /// Adds the matrix `scale · Σ a b + Σ factor · c`.
    pub fn combine(&mut self, scale: f64, products: &[(Id, Id)], multiples: &[(f64, Id)]) -> Id {
        let starts = (self.products.len(), self.multiples.len());
        self.products.extend(products.iter().filter(|&&(a, b)| a != Id::ZERO && b != Id::ZERO));
        self.multiples.extend(multiples.iter().filter(|&&(factor, id)| factor != 0.0 && id != Id::ZERO));
        let (products, multiples) = (&self.products[starts.0..], &self.multiples[starts.1..]);
        match (products, multiples) {
            ([], []) => return Id::ZERO,
            ([], &[(1.0, same)]) => return same,
            _ => {}
        }
        let (first, kept, mut kind) = (self.entries.len(), self.pattern.kept, 0);
        self.entries.resize(first + kept, 0.0);
        let (earlier, out) = self.entries.split_at_mut(first);
        for &(a, b) in products {
            let (left, right) = (&earlier[a.0 * kept..][..kept], &earlier[b.0 * kept..][..kept]);
            let kinds = [a, b].map(|id| self.origins[id.0].kind);
            kind |= kinds[0].0 | kinds[1].0;
            for &[to, i, j] in self.pattern.terms(kinds[0], kinds[1]) {
                // SAFETY: the three slices have `kept` entries.
                unsafe {
                    *out.get_unchecked_mut(to as usize) +=
                        left.get_unchecked(i as usize) * right.get_unchecked(j as usize);
                }
            }
        }
        rescale(out, scale);
        for &(factor, id) in multiples {
            kind |= self.origins[id.0].kind.0;
            out.iter_mut().zip(&earlier[id.0 * kept..]).for_each(|(total, term)| *total += factor * term);
        }
        self.origins.push(Origin {
            kind: Kind(kind),
            scale,
            products: starts.0..self.products.len(),
            multiples: starts.1..self.multiples.len(),
        });
        Id(self.origins.len() - 1)
    }

    /// Adds the slope of each matrix along some direction, from those of the matrices that were given.
    #[inline(always)]
    pub fn carry_forward<L: Lane>(&self, slopes: &mut [L]) {
        for index in 0..self.origins.len() {
            let (earlier, own) = slopes[..self.range(Id(index)).end].split_at_mut(index * self.pattern.kept);
            let origin = &self.origins[index];
            for &(a, b) in &self.products[origin.products.clone()] {
                let (left, right) = (&self.entries[self.range(a)], &self.entries[self.range(b)]);
                let (by_left, by_right) = (&earlier[self.range(a)], &earlier[self.range(b)]);
                for &[to, i, j] in self.pattern.terms(self.origins[a.0].kind, self.origins[b.0].kind) {
                    let (i, j) = (i as usize, j as usize);
                    // SAFETY: the five slices have `kept` entries.
                    unsafe {
                        let total = own.get_unchecked_mut(to as usize);
                        let first = *by_left.get_unchecked(i) * L::splat(*right.get_unchecked(j));
                        *total += L::splat(*left.get_unchecked(i)).mul_add(*by_right.get_unchecked(j), first);
                    }
                }
            }
            rescale(own, origin.scale);
            for &(factor, id) in &self.multiples[origin.multiples.clone()] {
                add_scaled(own, factor, &earlier[self.range(id)]);
            }
        }
    }

    /// Adds the gradient in each matrix to those in the matrices that it was made from, last first.
    #[inline(always)]
    pub fn carry_back<L: Lane>(&self, gradient: &mut [L]) {
        for index in (0..self.origins.len()).rev() {
            let (earlier, own) =
                gradient[..self.range(Id(index)).end].split_at_mut(index * self.pattern.kept);
            let origin = &self.origins[index];
            for &(factor, id) in &self.multiples[origin.multiples.clone()] {
                add_scaled(&mut earlier[self.range(id)], factor, own);
            }
            rescale(own, origin.scale);
            for &(a, b) in &self.products[origin.products.clone()] {
                let (left, right) = (self.range(a).start, self.range(b).start);
                for &[to, i, j] in self.pattern.terms(self.origins[a.0].kind, self.origins[b.0].kind) {
                    let (i, j) = (left + i as usize, right + j as usize);
                    // SAFETY: `own` has `kept` entries, and `combine` checked that both factors come before it.
                    unsafe {
                        let slope = *own.get_unchecked(to as usize);
                        *earlier.get_unchecked_mut(i) += slope * L::splat(*self.entries.get_unchecked(j));
                        *earlier.get_unchecked_mut(j) += slope * L::splat(*self.entries.get_unchecked(i));
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn rescale<L: Lane>(out: &mut [L], scale: f64) {
    if scale != 1.0 {
        for entry in out {
            *entry *= L::splat(scale);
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
