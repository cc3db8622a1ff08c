//! The collectives that combine elements. Each checks its lengths and its operator, and makes one
//! MPI call, which those lengths keep inside the parts. MPI's own operators take no datatype of many
//! elements, so a reduction of more numbers than an `int` can count is a call for each piece.

use std::any::Any;
use std::ffi::c_int;

use mpi::ffi;

use super::blocks::check_len;
use super::collective::Collective;
use super::large::piece_len;
use super::movement::Counts;
use super::operator::{Operator, Receivers, Reducer};
use super::shape;
use super::sides::{Division, Sides};
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::progress::Handle;
use crate::wire::{Function, Layout, largest_count};

/// The reductions whose result is as long as their input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reduction {
    /// To the root if there is one, or else to all.
    Whole,
    Scan,
    ExclusiveScan,
}

fn boxed(function: Option<Function>) -> Option<Box<dyn Any + Send>> {
    function.map(|function| Box::new(function) as Box<dyn Any + Send>)
}

impl Collective<'_> {
    #[inline(always)]
    pub(crate) fn reduce<'a, T: MessageType>(
        self,
        reduction: Reduction,
        mut input: Input<'a, T>,
        mut output: Output<'a, T>,
        operator: Operator<T>,
    ) -> Result<Handle> {
        if input.is_in_place() && !self.is_root() {
            (input, output) = (output.into_input(), Output::scratch(0));
        }
        let in_place = input.is_in_place().then(|| self.in_place()).transpose()?;
        let len = if in_place.is_some() { output.count() } else { input.count() };
        let has_root = self.has_root();
        if self.is_root() {
            check_len("receive", output.count(), len)?;
        }
        self.describe(|| {
            let kind = match reduction {
                Reduction::Whole if has_root => "reduce",
                Reduction::Whole => "allreduce",
                Reduction::Scan => "scan",
                Reduction::ExclusiveScan => "exscan",
            };
            operator.added_to(shape::same(kind, len))
        });
        let receivers = if has_root { Receivers::Root } else { Receivers::All };
        let Reducer { op, datatype, units, origin, function } =
            operator.reducer(self.permit(), self.name(), receivers)?;
        let (each, repeats) = match len.saturating_mul(units) <= largest_count() {
            true => (len, 0),
            false => (piece_len::<T>(units), (len - 1) / piece_len::<T>(units)),
        };
        let sides = Sides::new(
            in_place.is_none().then_some(input.part()),
            self.is_root().then_some(output.part()),
        );
        let mut done = 0;
        // SAFETY: see the module's comment.
        unsafe {
            self.reducing().start::<T>(Sides { kept: boxed(function), repeats, ..sides }, |a| {
                let (offset, piece) = (done * size_of::<T>() + origin, each.min(len - done));
                done += piece;
                let [send, receive] = [a.send, a.receive].map(|it| it.wrapping_byte_add(offset));
                let (send, comm, request) = (in_place.unwrap_or(send), a.comm, a.request);
                let count = (piece * units) as c_int;
                match reduction {
                    Reduction::Whole if has_root => {
                        ffi::MPI_Ireduce(send, receive, count, datatype, op, a.root, comm, request)
                    }
                    Reduction::Whole => {
                        ffi::MPI_Iallreduce(send, receive, count, datatype, op, comm, request)
                    }
                    Reduction::Scan => {
                        ffi::MPI_Iscan(send, receive, count, datatype, op, comm, request)
                    }
                    Reduction::ExclusiveScan => {
                        ffi::MPI_Iexscan(send, receive, count, datatype, op, comm, request)
                    }
                }
            })
        }
    }

    pub(crate) fn reduce_scatter<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        operator: Operator<T>,
        counts: Counts,
    ) -> Result<Handle> {
        input.part().refuse_in_place()?;
        let (own, blocks) = self.divide(("send", input.part()), Some(output.count()), counts)?;
        self.describe(|| {
            let received = || shape::each(self.roots(), output.count());
            operator.added_to(match counts {
                Counts::Equal => shape::same("reduce_scatter_block", output.count()),
                Counts::Variable => {
                    shape::pairs("reduce_scatter", shape::by_rank(blocks.as_ref()), received())
                }
            })
        });
        let units = operator.units(Layout::of::<T>(self.permit())?);
        if input.count().saturating_mul(units) > largest_count() {
            let lens =
                (0..self.size()).map(|rank| blocks.as_ref().map_or(own, |it| it.count(rank)));
            let lens = lens.collect();
            return self.reduce_to_each(input, output, operator, lens);
        }
        let Reducer { op, datatype, units, origin, function } =
            operator.reducer(self.permit(), self.name(), Receivers::Scattered)?;
        let count = (own * units) as c_int;
        let blocks = blocks.map(|sent| Division {
            blocks: [sent, Default::default()],
            units,
            takes_displacements: [false; 2],
        });
        let sides = Sides {
            input: Some(input.part()),
            output: Some(output.part()),
            blocks,
            kept: boxed(function),
            ..Sides::default()
        };
        // SAFETY: see the module's comment.
        unsafe {
            self.reducing().start::<T>(sides, |a| {
                let [send, receive] = [a.send, a.receive].map(|it| it.wrapping_byte_add(origin));
                match counts {
                    Counts::Equal => ffi::MPI_Ireduce_scatter_block(
                        send, receive, count, datatype, op, a.comm, a.request,
                    ),
                    Counts::Variable => ffi::MPI_Ireduce_scatter(
                        send,
                        receive,
                        a.send_counts,
                        datatype,
                        op,
                        a.comm,
                        a.request,
                    ),
                }
            })
        }
    }

    /// A reduce-scatter as a reduction to each rank in turn, because libraries add its counts up in
    /// an `int`. `lens` are the ranks' blocks, which make up `input`.
    #[cold]
    fn reduce_to_each<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        operator: Operator<T>,
        lens: Vec<usize>,
    ) -> Result<Handle> {
        let Reducer { op, datatype, units, origin, function } =
            operator.reducer(self.permit(), self.name(), Receivers::Root)?;
        // For each: its root, where it starts in that rank's block, and its length.
        let mut pieces = Vec::new();
        for (root, len) in lens.into_iter().enumerate() {
            let starts = (0..len).step_by(piece_len::<T>(units));
            pieces
                .extend(starts.map(|start| (root, start, piece_len::<T>(units).min(len - start))));
        }
        let sides = Sides::new(Some(input.part()), Some(output.part()));
        let sides = Sides { kept: boxed(function), repeats: pieces.len() - 1, ..sides };
        let (rank, mut pieces, mut done) = (self.rank(), pieces.into_iter(), 0);
        // SAFETY: the pieces follow each other in the input, and this rank's lie in its output.
        unsafe {
            self.reducing().start::<T>(sides, |a| {
                let (root, start, len) = pieces.next().expect("there is a call for each");
                let send = a.send.wrapping_byte_add(done * size_of::<T>() + origin);
                let receive = match root == rank {
                    true => a.receive.wrapping_byte_add(start * size_of::<T>() + origin),
                    false => std::ptr::null_mut(),
                };
                done += len;
                let count = (len * units) as c_int;
                ffi::MPI_Ireduce(
                    send,
                    receive,
                    count,
                    datatype,
                    op,
                    root as c_int,
                    a.comm,
                    a.request,
                )
            })
        }
    }
}
