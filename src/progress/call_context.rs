//! What the MPI calls of an operation are made with: its addresses, and a way to add each request.

use std::any::Any;
use std::ffi::{c_int, c_void};
use std::ops::Range;

use mpi::Rank;
use mpi::ffi::{self, MPI_Datatype, MPI_Request};

use super::operation::Operation;
use crate::check::Watch;
use crate::error::Result;
use crate::guard::Rows;
use crate::sys::RunOff;
use crate::wire::{Comm, Fence, Layout, Overrun, Permit, Request, Slab, Spare, library};

/// Every transport sends this much without waiting for the receiver, so a fence loses no overlap.
const EAGER: usize = 4000;

/// An operation that is starting.
///
/// Its input and its output hold the elements of the parts, and stay valid until the requests that
/// are added to it have completed.
pub(crate) struct Launch<'a> {
    permit: &'a Permit,
    operation: &'a mut Operation,
    layout: &'static Layout,
    input: *mut u8,
    output: *mut u8,
    output_len: usize,
}

impl<'a> Launch<'a> {
    /// # Safety
    /// `operation` must have lent the addresses, and `output_len` bytes at the second, for elements
    /// of `layout`.
    #[inline(always)]
    pub(super) unsafe fn new(
        permit: &'a Permit,
        operation: &'a mut Operation,
        layout: &'static Layout,
        [input, output]: [*mut u8; 2],
        output_len: usize,
    ) -> Self {
        Self { permit, operation, layout, input, output, output_len }
    }

    #[inline]
    pub(crate) fn permit(&self) -> &'a Permit {
        self.permit
    }

    pub(super) fn operation(&mut self) -> &mut Operation {
        self.operation
    }

    #[inline]
    pub(crate) fn layout(&self) -> &'static Layout {
        self.layout
    }

    #[inline]
    pub(crate) fn input(&self) -> *mut c_void {
        self.input.cast()
    }

    #[inline]
    pub(crate) fn output(&self) -> *mut c_void {
        self.output.cast()
    }

    /// For the input and the output: whether the elements lie end to end. If not, they lie as in
    /// the buffer, from the lowest one on.
    pub(crate) fn are_packed(&self) -> [bool; 2] {
        [self.operation.input().is_packed(), self.operation.output().is_packed()]
    }

    /// For the input and the output: its rows, if it is one sub-block in place.
    pub(crate) fn rows(&self) -> [Option<&Rows>; 2] {
        [self.operation.input().rows(), self.operation.output().rows()].map(|it| it.map(|it| &**it))
    }

    /// Whether the input is a sub-block in place, which MPI must be given as slabs.
    #[inline(always)]
    pub(crate) fn has_input_slab(&self) -> bool {
        self.operation.input().rows().is_some()
    }

    /// The datatype for an input that is a sub-block in place.
    pub(crate) fn input_slab(&self) -> Result<Option<Slab<'a>>> {
        let rows = self.operation.input().rows();
        rows.map(|rows| Slab::to_send(self.permit, self.layout, rows)).transpose()
    }

    /// The same for the output.
    pub(crate) fn output_slab(&self) -> Result<Option<Slab<'a>>> {
        let rows = self.operation.output().rows();
        rows.map(|rows| Slab::to_receive(self.permit, self.layout, rows)).transpose()
    }

    /// While the check is on, what must be told of each request before it is made.
    #[inline(always)]
    pub(crate) fn watch(&mut self) -> Option<&mut Watch> {
        self.operation.watch()
    }

    /// Gives counts and displacements an address that lasts as long as the operation.
    pub(crate) fn keep_arrays(&mut self, arrays: impl Iterator<Item = c_int>) -> *const c_int {
        self.operation.keep_arrays(arrays).as_ptr()
    }

    /// Has `value` dropped after the operation has completed, on a thread that may call MPI.
    pub(crate) fn keep(&mut self, value: Box<dyn Any + Send>) {
        self.operation.keep(value);
    }

    /// For requests that may be complete too early: has `confirm` run after that, before the buffers
    /// are given back. One must have been added.
    pub(crate) fn confirm_with(&mut self, confirm: impl FnOnce(&Permit) + Send + 'static) {
        self.operation.confirm_with(Box::new(confirm));
    }

    /// Adds the request that `start` makes, of a send or a collective.
    ///
    /// # Safety
    /// `start` must make one request on `comm`, which uses no memory that the operation does not
    /// keep.
    #[inline(always)]
    pub(crate) unsafe fn request(
        &mut self,
        comm: &Comm,
        start: impl FnOnce(*mut MPI_Request) -> c_int,
    ) -> Result<()> {
        // SAFETY: the caller's promise.
        let request = unsafe { Request::new(start) }?;
        self.operation.add(request, comm, ffi::MPI_PROC_NULL, 0);
        Ok(())
    }

    /// Adds a receive from `source` into `elements` of the output. `start` gets the address, the
    /// count and the datatype. Unless the message `fits`, one that is too long harms nothing.
    ///
    /// # Safety
    /// `start` must make one such request with just those arguments. With `fits`, the message must
    /// be known not to be too long.
    #[inline(always)]
    pub(crate) unsafe fn receive(
        &mut self,
        (comm, source): (&Comm, Rank),
        elements: Range<usize>,
        fits: bool,
        start: impl FnOnce(*mut c_void, c_int, MPI_Datatype, *mut MPI_Request) -> c_int,
    ) -> Result<()> {
        let (permit, layout, room) = (self.permit, self.layout(), elements.len());
        let bytes = elements.start * layout.size()..elements.end * layout.size();
        assert!(bytes.end <= self.output_len);
        let in_lease = self.output().wrapping_byte_add(bytes.start);
        let overrun = if fits { Overrun::Never } else { comm.overrun(permit, source) };
        let has_slab = self.operation.output().rows().is_some();
        assert!(!has_slab || bytes.len() == self.output_len);
        let unfenced = match overrun {
            _ if has_slab => None,
            Overrun::Never => Some(in_lease.cast()),
            Overrun::StopsAtWall if let Some(pad) = self.operation.use_pad() => Some(pad),
            Overrun::ToSelf => None,
            _ if bytes.len() < EAGER => None,
            Overrun::StopsAtWall | Overrun::Unreported => {
                self.operation.landing(bytes, RunOff::Wall)
            }
            Overrun::Unbounded => self.operation.landing(bytes, RunOff::Long),
        };
        let needs_spare_byte = overrun != Overrun::Never && library().hides_truncation;
        // SAFETY: the caller's promise, and the address has room for the elements. A landing has
        // a writable byte after them. A pad has none, but only a known library is given a pad.
        let request = unsafe {
            match unfenced {
                None if has_slab => self.receive_slabs(overrun, start),
                Some(address) if needs_spare_byte => {
                    Fence::describe(permit, layout, Spare::Next, room, move |datatype| {
                        Request::new(|request| start(address.cast(), 1, datatype, request))
                    })
                }
                Some(address) => layout.describe_room(
                    permit,
                    room,
                    #[inline(always)]
                    |count, datatype| {
                        Request::new(|request| start(address.cast(), count, datatype, request))
                    },
                ),
                None => Fence::describe(
                    permit,
                    layout,
                    Spare::ApartFrom(in_lease.addr()),
                    room,
                    move |datatype| Request::new(|request| start(in_lease, 1, datatype, request)),
                ),
            }
        }?;
        if let Some(watch) = self.operation.watch() {
            watch.expect(permit, comm, source, unfenced.unwrap_or(in_lease.cast()), room);
        }
        self.operation.add(request, comm, source, room);
        Ok(())
    }

    /// The request for all of an output that is a sub-block in place.
    ///
    /// # Safety
    /// As for `receive`.
    #[cold]
    unsafe fn receive_slabs(
        &self,
        overrun: Overrun,
        start: impl FnOnce(*mut c_void, c_int, MPI_Datatype, *mut MPI_Request) -> c_int,
    ) -> Result<Request> {
        let (slab, address) = (self.output_slab()?.expect("it is in place"), self.output());
        // SAFETY: the caller's promise, and the datatypes name just the rows and spare bytes.
        let request = |count, datatype| unsafe {
            Request::new(|request| start(address, count, datatype, request))
        };
        match overrun {
            Overrun::Never => request(slab.count(), slab.datatype()),
            _ => Fence::describe_slabs(self.permit, &slab, address.addr(), |it| request(1, it)),
        }
    }
}
