//! Makes what MPI has written valid, before any of it can be seen.

use super::part::Part;
use super::selection::Selection;
use crate::element::Validator;
use crate::error::Result;

/// For an output whose elements can be invalid.
pub(super) struct Validation {
    validator: &'static Validator,
    size: usize,
    /// The elements, if they lie as they do in the buffer, and not end to end.
    apart: Option<Selection<'static>>,
    /// How many bytes hold elements that the buffer had, and that MPI writes in place.
    overwritten: usize,
}

impl Validation {
    #[inline]
    pub(super) fn of(part: &Part<'_>, is_in_place: bool, is_packed: bool) -> Option<Box<Self>> {
        let validator = part.validator()?;
        let in_use = part.loan().filter(|_| is_in_place).map_or(0, |loan| loan.in_use);
        Some(Box::new(Self {
            validator,
            size: part.size(),
            apart: (!is_packed).then(|| part.selection().to_owned()),
            overwritten: part.len().min(in_use.saturating_sub(part.bytes().start)),
        }))
    }

    /// Repairs the elements at `address`, and fails if one of them needed it.
    ///
    /// # Safety
    /// `address` must be that of the part's lease, which MPI is not using, and `arrived` bytes
    /// there must be initialized.
    pub(super) unsafe fn run(
        &self,
        address: *mut u8,
        arrived: usize,
        has_failed: bool,
    ) -> Result<()> {
        // SAFETY: the caller's promise. The elements that the buffer had are initialized too, and
        // the lease's claim keeps safe code off them.
        let repair = |start, len| unsafe { self.validator.repair(start, len / self.size) };
        let mut first_invalid = None;
        match &self.apart {
            // A failure does not say how far MPI got, and may have left half of an element.
            None if has_failed => first_invalid = repair(address, arrived.max(self.overwritten)),
            None => first_invalid = repair(address, arrived),
            Some(selection) => {
                let (origin, mut before) = (selection.hull().start * self.size, 0);
                selection.for_each_span(self.size, |span| {
                    let invalid =
                        repair(address.wrapping_add(span.start).wrapping_sub(origin), span.len());
                    first_invalid = first_invalid.or(invalid.map(|index| before + index));
                    before += span.len() / self.size;
                });
            }
        }
        first_invalid.map_or(Ok(()), |index| Err(self.validator.error(index)))
    }
}
