//! Sums and products of square matrices, recorded so that a gradient can be carried back through them.

/// A matrix in a [`Record`].
#[derive(Clone, Copy)]
pub struct Id(usize);

enum Origin {
    Given,
    Product(Id, Id),
    /// Each term with its factor.
    Sum(Vec<(f64, Id)>),
}

pub struct Record {
    size: usize,
    origins: Vec<Origin>,
    /// Every matrix, end to end and row by row.
    entries: Vec<f64>,
}

impl Record {
    pub fn new(size: usize) -> Self {
        Self { size, origins: Vec::new(), entries: Vec::new() }
    }

    pub fn get(&self, id: Id) -> &[f64] {
        &self.entries[self.place(id)]
    }

    pub fn place(&self, id: Id) -> std::ops::Range<usize> {
        id.0 * self.size * self.size..(id.0 + 1) * self.size * self.size
    }

    pub fn given(&mut self, entries: &[f64]) -> Id {
        self.push(Origin::Given, |out, _| out.copy_from_slice(entries))
    }

    pub fn product(&mut self, a: Id, b: Id) -> Id {
        let (size, left, right) = (self.size, self.place(a), self.place(b));
        self.push(Origin::Product(a, b), |out, earlier| {
            add_product(size, out, &earlier[left], &earlier[right])
        })
    }

    pub fn sum(&mut self, terms: &[(f64, Id)]) -> Id {
        self.push(Origin::Sum(terms.to_vec()), |out, earlier| {
            for (factor, id) in terms {
                let term = &earlier[id.0 * out.len()..];
                out.iter_mut().zip(term).for_each(|(out, x)| *out += factor * x);
            }
        })
    }

    /// `fill` gets the new matrix, cleared, and the entries of the earlier ones.
    fn push(&mut self, origin: Origin, fill: impl FnOnce(&mut [f64], &[f64])) -> Id {
        let first = self.entries.len();
        self.entries.resize(first + self.size * self.size, 0.0);
        let (earlier, out) = self.entries.split_at_mut(first);
        fill(out, earlier);
        self.origins.push(origin);
        Id(self.origins.len() - 1)
    }

    /// A gradient for each matrix, at its [`Self::place`].
    pub fn zero_gradient(&self) -> Vec<f64> {
        vec![0.0; self.entries.len()]
    }

    /// Adds the gradient in each matrix to those in the matrices that it was made from, last first.
    pub fn carry_back(&self, gradient: &mut [f64]) {
        let (size, mut turned) = (self.size, vec![0.0; self.size * self.size]);
        for (index, origin) in self.origins.iter().enumerate().rev() {
            let (earlier, own) = gradient.split_at_mut(index * size * size);
            let own = &own[..size * size];
            match origin {
                Origin::Given => {}
                Origin::Sum(terms) => {
                    for &(factor, id) in terms {
                        earlier[self.place(id)]
                            .iter_mut()
                            .zip(own)
                            .for_each(|(total, x)| *total += factor * x);
                    }
                }
                &Origin::Product(a, b) => {
                    transpose(size, self.get(b), &mut turned);
                    add_product(size, &mut earlier[self.place(a)], own, &turned);
                    transpose(size, self.get(a), &mut turned);
                    add_product(size, &mut earlier[self.place(b)], &turned, own);
                }
            }
        }
    }
}

fn transpose(size: usize, matrix: &[f64], out: &mut [f64]) {
    for (i, row) in matrix.chunks(size).enumerate() {
        row.iter().enumerate().for_each(|(j, &entry)| out[j * size + i] = entry);
    }
}

fn add_product(size: usize, out: &mut [f64], a: &[f64], b: &[f64]) {
    for (out, row) in out.chunks_mut(size).zip(a.chunks(size)) {
        // Most entries of a generator are 0.
        for (entry, other) in row.iter().zip(b.chunks(size)).filter(|(entry, _)| **entry != 0.0) {
            out.iter_mut().zip(other).for_each(|(out, other)| *out += entry * other);
        }
    }
}
