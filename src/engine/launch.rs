//! The one way in which an operation starts: lease its parts, make its MPI calls, park it.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use mpi::ffi::{self, MPI_Datatype, MPI_Request};
use mpi::traits::AsRaw;

use super::datatype::Layout;
use super::errors::checked;
use super::fence::Fences;
use super::handle::Handle;
use super::label::Label;
use super::operation::Operation;
use super::part::{Part, Role};
use super::runtime::Runtime;
use super::transport::{Mpi, blank_operation};
use crate::Element;
use crate::error::Result;
use crate::guard::{Table, Transport};

/// An operation that is starting. While one exists, this thread may call MPI.
///
/// `input` and `output` hold the elements of the parts, and stay valid until the requests that
/// are added to the operation have completed.
pub(super) struct Launch<'a> {
    pub(super) input: *mut c_void,
    pub(super) output: *mut c_void,
    pub(super) layout: Layout,
    pub(super) operation: &'a mut Operation,
    fences: &'a mut Fences,
}

impl Launch<'_> {
    /// Adds the request that `start` makes. For a receive, `room` is the most elements it takes.
    #[inline]
    pub(super) fn request(
        &mut self,
        room: usize,
        start: impl FnOnce(*mut MPI_Request) -> c_int,
    ) -> Result<()> {
        self.operation.requests.push((new_request(start)?, room));
        Ok(())
    }

    /// Adds a receive into `elements` of the output. `start` gets the address, count and datatype.
    ///
    /// # Safety
    /// `elements` must lie within the output.
    pub(super) unsafe fn receive(
        &mut self,
        elements: Range<usize>,
        start: impl FnOnce(*mut c_void, c_int, MPI_Datatype, *mut MPI_Request) -> c_int,
    ) -> Result<()> {
        let address = self.output.wrapping_byte_add(elements.start * self.layout.size);
        let start =
            |count, datatype| new_request(|request| start(address, count, datatype, request));
        // SAFETY: while a `Launch` exists, this thread may call MPI and the datatype is live.
        let request = unsafe {
            match self.operation.leases[1].landing {
                Some(_) => self.layout.describe(elements.len(), start),
                None => self.fences.describe(self.layout, address, elements.len(), start),
            }
        }?;
        self.operation.requests.push((request, elements.len()));
        Ok(())
    }
}

#[inline]
pub(super) fn new_request(start: impl FnOnce(*mut MPI_Request) -> c_int) -> Result<MPI_Request> {
    // SAFETY: the constant is never written.
    let mut request = unsafe { ffi::RSMPI_REQUEST_NULL };
    checked(|| start(&mut request)).map(|()| request)
}

impl Runtime {
    /// Starts an operation that reads `input` and writes `output`, with the calls in `start`.
    #[inline(always)]
    pub(super) fn launch<T: Element>(
        &self,
        label: Label,
        input: Option<&Part<'_>>,
        output: Option<&Part<'_>>,
        start: impl FnOnce(&mut Launch<'_>) -> Result<()>,
    ) -> Result<Handle> {
        // Before any lock: a derived type takes rsmpi's, and may panic.
        let datatype = T::equivalent_datatype();
        let raw_datatype = datatype.as_raw();
        let mut operation = blank_operation(label);
        if let Some(part) = input {
            operation.leases[0].acquire(part, &label)?;
        }
        if let Some(part) = output {
            operation.leases[1].acquire(part, &label)?;
        }
        let updates = output.is_some_and(|part| part.role == Role::Update);

        self.with_mpi(|table| {
            // SAFETY: `with_mpi` allows MPI calls, and `datatype` outlives this closure.
            let layout = unsafe { table.transport.datatypes.layout::<T>(raw_datatype) }?;
            let [input, mut output] =
                operation.leases.each_ref().map(|lease| lease.address.cast::<c_void>());
            if input == output {
                // Both are empty, but MPICH refuses equal addresses all the same.
                output = output.wrapping_byte_add(align_of::<u128>());
            }
            let fences = &mut table.transport.fences;
            let started =
                start(&mut Launch { input, output, layout, operation: &mut operation, fences });
            let handle = park(table, operation, started, updates);
            table.transport.replace_blank();
            handle
        })
    }
}

/// Keeps an operation until it completes, unless it has already.
fn park(
    table: &mut Table<Mpi>,
    mut operation: Box<Operation>,
    started: Result<()>,
    updates: bool,
) -> Result<Handle> {
    if let Err(error) = started {
        operation.fail(error);
        if operation.requests.is_empty() {
            return table.transport.retire(operation).map(|_| Handle::COMPLETE);
        }
        // The requests that did start keep the buffers, so the handle reports the error.
        operation.cancel();
    }
    operation.requests.reverse();
    operation.updates = updates;
    operation
        .leases
        .iter()
        .filter_map(|lease| lease.counter)
        .for_each(|counter| counter.add_alone(1));

    table.tidy();
    if operation.may_be_complete() && table.transport.test(&mut operation) {
        return table.transport.retire(operation).map(|_| Handle::COMPLETE);
    }
    operation.count_in_flight();
    Ok(Handle::new(table.insert(operation)))
}
