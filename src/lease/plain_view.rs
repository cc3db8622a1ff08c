//! Elements of plain memory at any strides, such as those of an `ndarray` view.

use smallvec::SmallVec;

use super::copy::copy;

/// Runs of one length, which may lie in any order, and overlap.
pub(super) struct PlainView {
    first: *const u8,
    /// In bytes, as the strides are.
    run: usize,
    /// How often what follows is repeated, and how far apart. From the innermost out.
    repeats: SmallVec<[(usize, isize); 3]>,
}

impl PlainView {
    /// `axes` are lengths and strides in elements, from the innermost out. None may be empty.
    pub(super) fn new<T>(first: *const T, axes: impl Iterator<Item = (usize, isize)>) -> Self {
        let mut view = Self { first: first.cast(), run: size_of::<T>(), repeats: SmallVec::new() };
        for (len, stride) in axes.filter(|(len, _)| *len > 1) {
            let stride = stride * size_of::<T>() as isize;
            if view.repeats.is_empty() && stride == view.run as isize {
                view.run *= len;
            } else {
                view.repeats.push((len, stride));
            }
        }
        view
    }

    /// # Safety
    /// The elements must be readable, and `target` must have room for them all.
    pub(super) unsafe fn copy_to(&self, mut target: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { self.copy_along(&self.repeats, self.first, &mut target) };
    }

    /// # Safety
    /// As for `copy_to`, for the elements that `repeats` reach from `source`.
    unsafe fn copy_along(
        &self,
        repeats: &[(usize, isize)],
        source: *const u8,
        target: &mut *mut u8,
    ) {
        let (&(times, stride), inner) = repeats.split_last().unwrap_or((&(1, 0), &[]));
        for source in (0..times).map(|index| source.wrapping_offset(index as isize * stride)) {
            // SAFETY: the caller's promise.
            unsafe {
                if inner.is_empty() {
                    copy(source, *target, self.run);
                    *target = target.add(self.run);
                } else {
                    self.copy_along(inner, source, target);
                }
            }
        }
    }
}
