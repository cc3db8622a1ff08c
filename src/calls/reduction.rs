//! The collectives that combine elements. Each checks its lengths and its operator, and makes one
//! MPI call, which those lengths keep inside the parts.

use std::any::Any;

use mpi::ffi;

use super::blocks::{check_len, int};
use super::collective::{Collective, Division, Sides};
use super::movement::Counts;
use super::operator::{Operator, Receivers, Reducer};
use super::shape;
use crate::element::MessageType;
use crate::error::{Error, ErrorKind, Result};
use crate::lease::{Input, Output};
use crate::progress::Handle;
use crate::wire::{Function, library};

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
    /// Without an input, the reduction is in place. That takes one without a root.
    #[inline(always)]
    pub(crate) fn reduce<T: MessageType>(
        self,
        reduction: Reduction,
        mut input: Option<Input<'_, T>>,
        mut output: Output<'_, T>,
        operator: Operator<T>,
    ) -> Result<Handle> {
        let (len, has_root) =
            (input.as_ref().map_or(output.count(), Input::count), self.has_root());
        assert!(input.is_some() || !has_root);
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
        let count = int(len.saturating_mul(units))?;
        let unknown = || {
            Error::new(
                ErrorKind::Unsupported,
                "the value of MPI_IN_PLACE is not known for this MPI",
            )
        };
        let in_place =
            input.is_none().then(|| library().in_place().ok_or_else(unknown)).transpose()?;
        let sides =
            Sides::new(input.as_mut().map(Input::part), self.is_root().then_some(output.part()));
        // SAFETY: see the module's comment.
        unsafe {
            self.reducing().start::<T>(Sides { kept: boxed(function), ..sides }, |a| {
                let [send, receive] = [a.send, a.receive].map(|it| it.wrapping_byte_add(origin));
                let (send, comm, request) = (in_place.unwrap_or(send), a.comm, a.request);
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
        let blocks = match counts {
            Counts::Equal => {
                self.check_equal_blocks("send", input.count(), output.count()).map(|_| None)
            }
            Counts::Variable => self.root_blocks("send", input.part(), output.count()),
        }?;
        self.describe(|| {
            let received = || shape::each(self.roots(), output.count());
            operator.added_to(match counts {
                Counts::Equal => shape::same("reduce_scatter_block", output.count()),
                Counts::Variable => {
                    shape::pairs("reduce_scatter", shape::by_rank(blocks.as_ref()), received())
                }
            })
        });
        let Reducer { op, datatype, units, origin, function } =
            operator.reducer(self.permit(), self.name(), Receivers::Scattered)?;
        int(input.count().saturating_mul(units))?;
        let count = int(output.count() * units)?;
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
            self.start::<T>(sides, |a| {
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
}
