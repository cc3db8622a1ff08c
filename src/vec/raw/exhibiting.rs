//! Readies a buffer to be a window.

use std::ptr::NonNull;

use super::GuardedVec;
use crate::element::Element;
use crate::error::Result;
use crate::lease::{Exhibit, Need};
use crate::sys::Contents;

impl<T: Element> GuardedVec<T> {
    /// Waits for the operations on the elements. If MPI still needs the memory after that, as for a
    /// send whose writer was diverted, the elements move. An empty buffer has no exhibit.
    ///
    /// The pointer is to the elements, and is not derived from a reference.
    #[track_caller]
    pub(crate) fn exhibit(&mut self) -> Result<(NonNull<T>, Option<Exhibit>)> {
        if self.is_empty() {
            return Ok((self.pointer, None));
        }
        self.slice_mut(..)?;
        let exhibit = |buffer: &Self| Exhibit::of(buffer.region.as_ref()?);
        let mut found = exhibit(self);
        if found.is_none() {
            let mut moved =
                Self::allocate(self.capacity(), self.on_conflict(), Contents::Any, Need::Required)?;
            moved.extend_from_slice(self);
            *self = moved;
            found = Some(exhibit(self).expect("new memory is idle"));
        }
        self.ask_guard();
        Ok((self.pointer, found))
    }
}
