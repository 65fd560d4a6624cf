//! Sizes known at compile time or at run time, and the storage that goes with each.

use std::mem::MaybeUninit;
use std::ops::{IndexMut, Range};
use std::slice;

use crate::model::Sizes;

/// Contiguous storage: nested arrays or a boxed slice.
pub trait Flat<T>: Clone {
    fn flat(&self) -> &[T];
    fn flat_mut(&mut self) -> &mut [T];
}

impl<T: Copy> Flat<T> for Box<[T]> {
    #[inline(always)]
    fn flat(&self) -> &[T] {
        self
    }
    #[inline(always)]
    fn flat_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T: Copy, const R: usize, const C: usize> Flat<T> for [[T; C]; R] {
    #[inline(always)]
    fn flat(&self) -> &[T] {
        // SAFETY: nested arrays are contiguous. `as_flattened` would not be inlined across code units.
        unsafe { slice::from_raw_parts(self.as_ptr().cast(), R * C) }
    }
    #[inline(always)]
    fn flat_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `flat`.
        unsafe { slice::from_raw_parts_mut(self.as_mut_ptr().cast(), R * C) }
    }
}

pub trait Dim: Copy + 'static {
    /// The size, if it is known at compile time.
    const KNOWN: Option<usize>;
    const FIXED: bool = Self::KNOWN.is_some();
    const SINGLE: bool = matches!(Self::KNOWN, Some(1));
    /// One `T` for each index.
    type Each<T: Clone>: Clone + IndexMut<usize, Output = T> + AsRef<[T]> + AsMut<[T]>;
    /// A table with these rows. It is on the stack only if `C` is fixed too, which `Columns` decides.
    type Rows<T: Copy, C: Dim>: Flat<T>;
    type Columns<T: Copy, const R: usize>: Flat<T>;

    fn new(len: usize) -> Self;
    fn len(self) -> usize;
    fn each<T: Clone>(self, value: T) -> Self::Each<T>;
    fn rows<T: Copy, C: Dim>(self, columns: C, value: T) -> Self::Rows<T, C>;
    fn columns<T: Copy, const R: usize>(self, value: T) -> Self::Columns<T, R>;

    #[inline(always)]
    fn indices(self, first: usize) -> Indices {
        Indices::new(first..self.len(), Self::FIXED)
    }
}

/// A range for a short loop. Unless its length is fixed, the compiler neither unrolls the loop nor turns it
/// into a call to `memcpy`, which would cost time both to build and to run.
pub struct Indices {
    range: Range<usize>,
    fixed: bool,
}

impl Indices {
    #[inline(always)]
    pub fn new(range: Range<usize>, fixed: bool) -> Self {
        Self { range, fixed }
    }
}

impl Iterator for Indices {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        if !self.fixed {
            // SAFETY: there are no instructions.
            #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
            unsafe {
                std::arch::asm!("", options(nomem, nostack, preserves_flags))
            };
        }
        self.range.next()
    }
}

#[derive(Clone, Copy)]
pub struct Fixed<const N: usize>;

impl<const N: usize> Dim for Fixed<N> {
    const KNOWN: Option<usize> = Some(N);
    type Each<T: Clone> = [T; N];
    type Rows<T: Copy, C: Dim> = C::Columns<T, N>;
    type Columns<T: Copy, const R: usize> = [[T; N]; R];

    #[inline(always)]
    fn new(len: usize) -> Self {
        assert_eq!(len, N);
        Self
    }
    #[inline(always)]
    fn len(self) -> usize {
        N
    }
    #[inline(always)]
    fn each<T: Clone>(self, value: T) -> [T; N] {
        // `array::from_fn` would not be inlined, and an array whose address escapes cannot live in registers.
        let mut array = MaybeUninit::<[T; N]>::uninit();
        // SAFETY: every entry is written before the array is taken.
        unsafe {
            for i in 0..N {
                array.as_mut_ptr().cast::<T>().add(i).write(value.clone());
            }
            array.assume_init()
        }
    }
    #[inline(always)]
    fn rows<T: Copy, C: Dim>(self, columns: C, value: T) -> C::Columns<T, N> {
        columns.columns::<T, N>(value)
    }
    #[inline(always)]
    fn columns<T: Copy, const R: usize>(self, value: T) -> [[T; N]; R] {
        [[value; N]; R]
    }
}

#[derive(Clone, Copy)]
pub struct Dynamic(usize);

impl Dim for Dynamic {
    const KNOWN: Option<usize> = None;
    type Each<T: Clone> = Vec<T>;
    type Rows<T: Copy, C: Dim> = Box<[T]>;
    type Columns<T: Copy, const R: usize> = Box<[T]>;

    #[inline(always)]
    fn new(len: usize) -> Self {
        Self(len)
    }
    #[inline(always)]
    fn len(self) -> usize {
        self.0
    }
    #[inline(never)]
    fn each<T: Clone>(self, value: T) -> Vec<T> {
        vec![value; self.0]
    }
    #[inline(always)]
    fn rows<T: Copy, C: Dim>(self, columns: C, value: T) -> Box<[T]> {
        filled(self.0 * columns.len(), value)
    }
    #[inline(always)]
    fn columns<T: Copy, const R: usize>(self, value: T) -> Box<[T]> {
        filled(self.0 * R, value)
    }
}

#[inline(never)]
fn filled<T: Copy>(len: usize, value: T) -> Box<[T]> {
    vec![value; len].into()
}

/// The sizes of one kernel instance: state dimensions N, modes K and channels M.
pub trait Shape: Copy + 'static {
    type N: Dim;
    type K: Dim;
    type M: Dim;
    /// Whether the instance leaves out every likelihood but the Gaussian.
    const GAUSSIAN: bool;

    fn new(sizes: Sizes) -> Self;
    fn n(self) -> Self::N;
    fn k(self) -> Self::K;
    fn m(self) -> Self::M;
}

/// One `T` for each mode.
pub type PerMode<S, T> = <<S as Shape>::K as Dim>::Each<T>;

#[derive(Clone, Copy)]
pub struct Instance<N, K, M, const GAUSSIAN: bool>(N, K, M);

impl<N: Dim, K: Dim, M: Dim, const GAUSSIAN: bool> Shape for Instance<N, K, M, GAUSSIAN> {
    type N = N;
    type K = K;
    type M = M;
    const GAUSSIAN: bool = GAUSSIAN;

    #[inline(always)]
    fn new(sizes: Sizes) -> Self {
        Self(N::new(sizes.dimensions), K::new(sizes.modes), M::new(sizes.channels))
    }
    #[inline(always)]
    fn n(self) -> N {
        self.0
    }
    #[inline(always)]
    fn k(self) -> K {
        self.1
    }
    #[inline(always)]
    fn m(self) -> M {
        self.2
    }
}
