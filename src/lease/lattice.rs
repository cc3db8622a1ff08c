//! Elements at regular distances, such as a column or a face of an array.

use std::ops::Range;

use smallvec::SmallVec;

use crate::guard::Rows;

/// Runs of one length, in ascending order.
#[derive(Debug, Clone)]
pub(crate) struct Lattice {
    start: usize,
    run: usize,
    /// How often what follows is repeated, and how far apart. From the innermost out.
    repeats: SmallVec<[(usize, usize); 3]>,
}

impl Lattice {
    /// `axes` are lengths and strides, from the innermost out, of a part of one array.
    pub(crate) fn new(start: usize, axes: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut lattice = Self { start, run: 1, repeats: SmallVec::new() };
        for (len, stride) in axes {
            match len {
                0 => return Self { start: 0, run: 0, repeats: SmallVec::new() },
                1 => {}
                _ if lattice.repeats.is_empty() && stride == lattice.run => lattice.run *= len,
                _ => {
                    assert!(stride >= lattice.hull().len(), "the axes overlap");
                    match lattice.repeats.last_mut() {
                        Some((times, inner)) if *times * *inner == stride => *times *= len,
                        _ => lattice.repeats.push((len, stride)),
                    }
                }
            }
        }
        lattice
    }

    pub(crate) fn count(&self) -> usize {
        self.repeats.iter().fold(self.run, |count, (times, _)| count * times)
    }

    /// The elements in each run.
    pub(super) fn run(&self) -> usize {
        self.run
    }

    /// The elements in each repeat along the outermost axis, if MPI can count every axis.
    pub(super) fn slab(&self) -> Option<usize> {
        let fits_an_int = self.repeats.iter().all(|(times, _)| *times <= i32::MAX as usize);
        self.repeats.last().filter(|_| fits_an_int).map(|(times, _)| self.count() / times)
    }

    /// The bytes of elements of `size`.
    pub(crate) fn rows(&self, size: usize) -> Rows {
        let repeats = self.repeats.iter().map(|&(times, stride)| (times, stride * size));
        Rows::new(self.start * size..(self.start + self.run) * size, repeats.collect())
    }

    /// The same, counted from the element at `origin`. `None` if there are none.
    pub(crate) fn rows_from(&self, origin: usize, size: usize) -> Option<Rows> {
        (self.run > 0).then(|| Self { start: self.start - origin, ..self.clone() }.rows(size))
    }

    pub(super) fn has_shape_of(&self, other: &Self) -> bool {
        self.run == other.run && self.repeats == other.repeats
    }

    pub(super) fn is_one_run(&self) -> bool {
        self.repeats.is_empty()
    }

    pub(super) fn hull(&self) -> Range<usize> {
        let reach: usize = self.repeats.iter().map(|(times, stride)| (times - 1) * stride).sum();
        self.start..self.start + reach + self.run
    }

    #[inline]
    pub(super) fn try_for_each_run<E>(
        &self,
        mut visit: impl FnMut(Range<usize>) -> Result<(), E>,
    ) -> Result<(), E> {
        let ((times, stride), outer) = match self.repeats.split_first() {
            Some((innermost, outer)) => (*innermost, outer),
            None => ((1, 0), &[][..]),
        };
        for row in 0..outer.iter().map(|(times, _)| times).product() {
            let (mut start, mut rest) = (self.start, row);
            for (times, stride) in outer {
                start += rest % times * stride;
                rest /= times;
            }
            for start in (0..times).map(|index| start + index * stride) {
                visit(start..start + self.run)?;
            }
        }
        Ok(())
    }
}
