//! `ndarray`'s own arrays and views as inputs.

use ndarray::{ArrayBase, ArrayRef, ArrayView, ArrayViewMut, Data, Dimension};

use crate::element::Element;
use crate::lease::Input;

/// The elements are copied, in the order of `iter`: the last index runs fastest, whatever the
/// strides. For Fortran's order, pass `view.t()`.
impl<'a, T: Element, D: Dimension> From<ArrayView<'a, T, D>> for Input<'a, T> {
    fn from(view: ArrayView<'a, T, D>) -> Self {
        if let Some(elements) = view.to_slice() {
            return elements.into();
        }
        let axes = view.shape().iter().copied().zip(view.strides().iter().copied());
        // SAFETY: those are the view's elements, which it borrows for `'a`.
        unsafe { Self::viewed(view.as_ptr(), axes.rev()) }
    }
}

impl<'a, T: Element, D: Dimension> From<ArrayViewMut<'a, T, D>> for Input<'a, T> {
    fn from(view: ArrayViewMut<'a, T, D>) -> Self {
        // SAFETY: the view is given up, so nothing writes its elements for `'a`.
        unsafe { view.raw_view().deref_into_view::<'a>() }.into()
    }
}

impl<'a, T: Element, D: Dimension> From<&'a ArrayRef<T, D>> for Input<'a, T> {
    fn from(array: &'a ArrayRef<T, D>) -> Self {
        array.view().into()
    }
}

impl<'a, T: Element, S: Data<Elem = T>, D: Dimension> From<&'a ArrayBase<S, D, T>>
    for Input<'a, T>
{
    fn from(array: &'a ArrayBase<S, D, T>) -> Self {
        array.view().into()
    }
}
