//! The datatype through which MPI reaches a sub-block where it lies.

use std::ffi::c_int;

use mpi::ffi::{self, MPI_Aint, MPI_Datatype};

use super::datatype::{Layout, into_resized, resized};
use super::errors::checked;
use super::library::faults;
use super::session::Permit;
use crate::error::Result;
use crate::guard::Rows;

/// One step along the outermost axis of a sub-block, such as a row of a matrix. Its extent is that
/// axis's stride, so counts and displacements of slabs name any stretch of whole ones.
///
/// It may be dropped once the call has been made: MPI keeps a freed type while a request uses it.
pub(crate) struct Slab<'p> {
    datatype: MPI_Datatype,
    /// The elements in one, and how many make the sub-block.
    elements: usize,
    count: c_int,
    _permit: &'p Permit,
}

impl<'p> Slab<'p> {
    /// For sending `rows` of elements of `layout`, from the address of the first.
    pub(crate) fn to_send(permit: &'p Permit, layout: &Layout, rows: &Rows) -> Result<Self> {
        let row = rows.first().len() / layout.size();
        layout.describe(permit, row, |len, element| Self::new(permit, (len, element), row, rows))
    }

    /// The same for receiving. A call may also send with it if [`can_forward`](Self::can_forward).
    pub(crate) fn to_receive(permit: &'p Permit, layout: &Layout, rows: &Rows) -> Result<Self> {
        let row = rows.first().len() / layout.size();
        let new = |len, unit| Self::new(permit, (len, unit), row, rows);
        layout.describe_received(permit, row, true, new)
    }

    /// Each row is `len` of `unit`, which make `row` elements. Every axis must fit an `int`.
    fn new(
        permit: &'p Permit,
        (len, unit): (c_int, MPI_Datatype),
        row: usize,
        rows: &Rows,
    ) -> Result<Self> {
        let int = |times: usize| c_int::try_from(times).expect("a longer axis is staged");
        let (&(count, stride), inner) = rows.repeats().split_last().expect("rows are repeated");
        let (mut datatype, mut elements) = (unit, row);
        // SAFETY: the permit allows the calls, and each new type is freed once it has been used.
        unsafe {
            checked(|| ffi::MPI_Type_contiguous(len, unit, &mut datatype))?;
            for &(times, stride) in inner {
                let (mut repeated, stride) = (datatype, stride as MPI_Aint);
                let made = checked(|| {
                    ffi::MPI_Type_create_hvector(int(times), 1, stride, repeated, &mut datatype)
                });
                ffi::MPI_Type_free(&mut repeated);
                made?;
                elements *= times;
            }
            let datatype = into_resized(datatype, stride)?;
            Ok(Self { datatype, elements, count: int(count), _permit: permit })
        }
    }

    /// Whether a collective can be given one for a side.
    pub(crate) fn suits_collectives() -> bool {
        faults::can_mix_datatypes()
    }

    /// Whether it may also pass on, from a sub-block, what it has received there. If its blocks can
    /// differ in length, the `shortest` has that many elements.
    pub(crate) fn can_forward(layout: &Layout, shortest: Option<usize>) -> bool {
        layout.receiving() == layout.datatype()
            && !shortest.is_some_and(|count| faults::may_cut_by_extent(count * layout.packed()))
    }

    /// The datatype for the input of a collective that has a slab on either side: `input`, or else
    /// one element.
    pub(crate) fn beside_another(
        permit: &'p Permit,
        layout: &Layout,
        input: Option<Self>,
    ) -> Result<Self> {
        // SAFETY: the permit allows the calls, and either datatype is new and the slab's own.
        unsafe {
            let slab = match input {
                Some(slab) => slab,
                None => {
                    let datatype = resized(layout.datatype(), layout.size())?;
                    Self { datatype, elements: 1, count: 1, _permit: permit }
                }
            };
            faults::copy_in_full(slab.datatype);
            Ok(slab)
        }
    }

    pub(crate) fn datatype(&self) -> MPI_Datatype {
        self.datatype
    }

    pub(crate) fn elements(&self) -> usize {
        self.elements
    }

    pub(crate) fn count(&self) -> c_int {
        self.count
    }
}

impl Drop for Slab<'_> {
    fn drop(&mut self) {
        // SAFETY: the permit allows the call, and the datatype is this value's own.
        let _ = checked(|| unsafe { ffi::MPI_Type_free(&mut self.datatype) });
    }
}
