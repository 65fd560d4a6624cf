//! Sums and products of square matrices, recorded so that a gradient can be carried back through them.

/// A matrix in a [`Record`].
#[derive(Clone, Copy)]
pub struct Id(usize);

enum Origin {
    Given,
    /// `factor · a b`
    Product(f64, Id, Id),
    Sum(Id, Id),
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
        self.push(Origin::Given, entries)
    }

    pub fn product(&mut self, factor: f64, a: Id, b: Id) -> Id {
        let mut out = vec![0.0; self.size * self.size];
        add_product(self.size, &mut out, factor, self.get(a), self.get(b));
        self.push(Origin::Product(factor, a, b), &out)
    }

    pub fn sum(&mut self, a: Id, b: Id) -> Id {
        let out: Vec<f64> = self.get(a).iter().zip(self.get(b)).map(|(a, b)| a + b).collect();
        self.push(Origin::Sum(a, b), &out)
    }

    fn push(&mut self, origin: Origin, entries: &[f64]) -> Id {
        self.origins.push(origin);
        self.entries.extend_from_slice(entries);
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
            match *origin {
                Origin::Given => {}
                Origin::Sum(a, b) => {
                    for id in [a, b] {
                        earlier[self.place(id)].iter_mut().zip(own).for_each(|(total, x)| *total += x);
                    }
                }
                Origin::Product(factor, a, b) => {
                    transpose(size, self.get(b), &mut turned);
                    add_product(size, &mut earlier[self.place(a)], factor, own, &turned);
                    transpose(size, self.get(a), &mut turned);
                    add_product(size, &mut earlier[self.place(b)], factor, &turned, own);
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

fn add_product(size: usize, out: &mut [f64], factor: f64, a: &[f64], b: &[f64]) {
    for (out, row) in out.chunks_mut(size).zip(a.chunks(size)) {
        // Most entries of a generator are 0.
        for (entry, other) in row.iter().zip(b.chunks(size)).filter(|(entry, _)| **entry != 0.0) {
            out.iter_mut().zip(other).for_each(|(out, other)| *out += factor * entry * other);
        }
    }
}
