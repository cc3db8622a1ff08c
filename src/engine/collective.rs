//! Collectives. Each checks its lengths, names its parts, and makes one MPI call.
//!
//! Every `unsafe` here is sound for one reason: [`Launch`] allows the call and keeps the parts
//! and arrays alive, and the lengths just checked keep MPI inside them.

use std::ffi::{c_int, c_void};
use std::sync::LazyLock;

use mpi::Rank;
use mpi::collective::SystemOperation;
use mpi::ffi::{self, MPI_Comm, MPI_Datatype, MPI_Op, MPI_Request};
use mpi::traits::{AsRaw, Communicator};

use super::handle::Handle;
use super::label::{Call, Label, Peers};
use super::launch::{Launch, new_request};
use super::part::{Input, Output, Part, Role};
use super::runtime::Runtime;
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::{Element, Receivable};

/// A collective that is about to start on a communicator, which it borrows.
pub(crate) struct Collective<'c> {
    runtime: &'static Runtime,
    label: Label,
    comm: MPI_Comm,
    rank: Rank,
    size: usize,
    root: Rank,
    /// Counts, then displacements, for each variable-count side.
    arrays: Vec<c_int>,
    _borrow: std::marker::PhantomData<&'c ()>,
}

/// What the MPI call is given.
struct Arguments {
    send: *mut c_void,
    receive: *mut c_void,
    datatype: MPI_Datatype,
    /// Counts and displacements of the first variable-count side, then of the second.
    arrays: [*const c_int; 4],
    root: Rank,
    comm: MPI_Comm,
    request: *mut MPI_Request,
}

/// The reductions whose result is as long as their input, on every rank.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Reduction {
    All,
    Scan,
    ExclusiveScan,
}

type Reduce = unsafe extern "C" fn(
    *const c_void,
    *mut c_void,
    c_int,
    MPI_Datatype,
    MPI_Op,
    MPI_Comm,
    *mut MPI_Request,
) -> c_int;

fn int(count: usize) -> Result<c_int> {
    c_int::try_from(count).map_err(|_| {
        Error::new(
            ErrorKind::InvalidLength,
            format_args!("a collective takes at most {} elements here, not {count}", c_int::MAX),
        )
    })
}

fn check_len(buffer: &str, len: usize, expected: usize) -> Result<()> {
    ensure!(
        len == expected,
        InvalidLength,
        "the {buffer} buffer has {len} elements, but the collective needs {expected}"
    );
    Ok(())
}

/// `mpi-sys` does not export `MPI_IN_PLACE`, so its value comes from the library's ABI.
fn in_place() -> Result<*mut c_void> {
    static ADDRESS: LazyLock<Option<usize>> = LazyLock::new(|| {
        let library = super::report::library();
        let has_mpich_abi = ["MPICH", "MVAPICH", "Intel"].iter().any(|name| library.contains(name))
            && size_of::<MPI_Comm>() == size_of::<c_int>();
        if library.contains("Open MPI") { Some(1) } else { has_mpich_abi.then_some(usize::MAX) }
    });
    ADDRESS.map(std::ptr::without_provenance_mut).ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, "the value of MPI_IN_PLACE is not known for this MPI")
    })
}

impl<'c> Collective<'c> {
    pub(crate) fn new(call: Call, comm: &'c impl Communicator, root: Option<Rank>) -> Result<Self> {
        let runtime = Runtime::enter()?;
        let place = runtime.place_in(comm)?;
        ensure!(
            !place.is_inter,
            Unsupported,
            "{} is not available on an inter-communicator",
            call.name
        );
        root.map_or(Ok(()), |root| place.check_rank(root))?;
        Ok(Self {
            runtime,
            label: Label { call, peers: root.map_or(Peers::All, Peers::Root) },
            comm: comm.as_raw(),
            rank: place.rank,
            size: place.size as usize,
            root: root.unwrap_or(place.rank),
            arrays: Vec::new(),
            _borrow: std::marker::PhantomData,
        })
    }

    /// Without a root, every rank plays its part.
    fn is_root(&self) -> bool {
        self.rank == self.root
    }

    /// Checks, on the root, that a buffer has `each` elements for every rank.
    fn check_blocks(&self, buffer: &str, len: usize, each: usize) -> Result<c_int> {
        if self.is_root() {
            check_len(buffer, len, each.saturating_mul(self.size))?;
        }
        int(each)
    }

    /// Checks, on the root, that `counts` divide a buffer among the ranks, and that this rank's
    /// is `own`.
    fn add_counts(
        &mut self,
        buffer: &str,
        len: usize,
        counts: &[usize],
        own: usize,
    ) -> Result<c_int> {
        if self.is_root() {
            ensure!(
                counts.len() == self.size,
                InvalidLength,
                "there are {} counts for {} ranks",
                counts.len(),
                self.size
            );
            check_len(buffer, len, counts.iter().fold(0, |sum, count| count.saturating_add(sum)))?;
            let counted = counts[self.rank as usize];
            ensure!(
                counted == own,
                InvalidLength,
                "this rank's share has {own} elements, but its count is {counted}"
            );
            let starts =
                counts.iter().scan(0, |next, count| Some(std::mem::replace(next, *next + count)));
            for value in counts.iter().copied().chain(starts) {
                self.arrays.push(int(value)?);
            }
        }
        int(own)
    }

    fn start<T: Element>(
        self,
        input: Option<Part<'_>>,
        output: Option<Part<'_>>,
        call: impl FnOnce(Arguments) -> c_int,
    ) -> Result<Handle> {
        let Self { runtime, label, comm, rank, root, size, arrays, .. } = self;
        runtime.launch::<T>(label, input.as_ref(), output.as_ref(), |launch: &mut Launch<'_>| {
            launch.operation.arrays = arrays;
            // SAFETY: see the module's comment. The request is never started.
            unsafe {
                if comm != ffi::RSMPI_COMM_WORLD {
                    let anchor = |request| {
                        ffi::MPI_Recv_init(
                            launch.output,
                            0,
                            ffi::RSMPI_UINT8_T,
                            rank,
                            0,
                            comm,
                            request,
                        )
                    };
                    launch.operation.anchor = Some(new_request(anchor)?);
                }
            }
            let arrays = [0, 1, 2, 3]
                .map(|index| launch.operation.arrays.as_ptr().wrapping_add(index * size));
            let (send, receive, datatype) = (launch.input, launch.output, launch.layout.datatype);
            launch.request(0, |request| {
                call(Arguments { send, receive, datatype, arrays, root, comm, request })
            })
        })
    }

    pub(crate) fn barrier(self) -> Result<Handle> {
        // SAFETY: see the module's comment.
        self.start::<u8>(None, None, |a| unsafe { ffi::MPI_Ibarrier(a.comm, a.request) })
    }

    pub(crate) fn broadcast<T: Receivable>(self, buffer: Output<'_, T>) -> Result<Handle> {
        let (count, is_root) = (int(buffer.count())?, self.is_root());
        let (input, output) = if is_root {
            (Some(buffer.0.with_role(Role::Send)), None)
        } else {
            (None, Some(buffer.0))
        };
        // SAFETY: see the module's comment.
        self.start::<T>(input, output, |a| unsafe {
            ffi::MPI_Ibcast(
                if is_root { a.send } else { a.receive },
                count,
                a.datatype,
                a.root,
                a.comm,
                a.request,
            )
        })
    }

    pub(crate) fn reduce<T: Receivable>(
        self,
        input: Input<'_, T>,
        output: Output<'_, T>,
        op: SystemOperation,
    ) -> Result<Handle> {
        let (count, is_root) = (int(input.count())?, self.is_root());
        if is_root {
            check_len("receive", output.count(), input.count())?;
        }
        // SAFETY: see the module's comment.
        self.start::<T>(Some(input.0), is_root.then_some(output.0), |a| unsafe {
            ffi::MPI_Ireduce(
                a.send,
                a.receive,
                count,
                a.datatype,
                op.as_raw(),
                a.root,
                a.comm,
                a.request,
            )
        })
    }

    /// Without an input, the reduction is in place.
    pub(crate) fn reduce_on_all<T: Receivable>(
        self,
        reduction: Reduction,
        input: Option<Input<'_, T>>,
        output: Output<'_, T>,
        op: SystemOperation,
    ) -> Result<Handle> {
        check_len("receive", output.count(), input.as_ref().map_or(output.count(), Input::count))?;
        let count = int(output.count())?;
        let send = input.is_none().then(in_place).transpose()?;
        let reduce: Reduce = match reduction {
            Reduction::All => ffi::MPI_Iallreduce,
            Reduction::Scan => ffi::MPI_Iscan,
            Reduction::ExclusiveScan => ffi::MPI_Iexscan,
        };
        // SAFETY: see the module's comment.
        self.start::<T>(input.map(|input| input.0), Some(output.0), |a| unsafe {
            reduce(
                send.unwrap_or(a.send),
                a.receive,
                count,
                a.datatype,
                op.as_raw(),
                a.comm,
                a.request,
            )
        })
    }

    pub(crate) fn reduce_scatter_block<T: Receivable>(
        self,
        input: Input<'_, T>,
        output: Output<'_, T>,
        op: SystemOperation,
    ) -> Result<Handle> {
        // Implementations add the counts up in an `int`.
        int(input.count())?;
        let count = self.check_blocks("send", input.count(), output.count())?;
        // SAFETY: see the module's comment.
        self.start::<T>(Some(input.0), Some(output.0), |a| unsafe {
            ffi::MPI_Ireduce_scatter_block(
                a.send,
                a.receive,
                count,
                a.datatype,
                op.as_raw(),
                a.comm,
                a.request,
            )
        })
    }

    pub(crate) fn reduce_scatter<T: Receivable>(
        mut self,
        input: Input<'_, T>,
        counts: &[usize],
        output: Output<'_, T>,
        op: SystemOperation,
    ) -> Result<Handle> {
        int(input.count())?;
        self.add_counts("send", input.count(), counts, output.count())?;
        // SAFETY: see the module's comment.
        self.start::<T>(Some(input.0), Some(output.0), |a| unsafe {
            ffi::MPI_Ireduce_scatter(
                a.send,
                a.receive,
                a.arrays[0],
                a.datatype,
                op.as_raw(),
                a.comm,
                a.request,
            )
        })
    }

    /// To the root if there is one, or else to all.
    pub(crate) fn gather<T: Receivable>(
        mut self,
        input: Input<'_, T>,
        output: Output<'_, T>,
        counts: Option<&[usize]>,
    ) -> Result<Handle> {
        let count = match counts {
            Some(counts) => self.add_counts("receive", output.count(), counts, input.count())?,
            None => self.check_blocks("receive", output.count(), input.count())?,
        };
        let (output, to_all) =
            (self.is_root().then_some(output.0), matches!(self.label.peers, Peers::All));
        // SAFETY: see the module's comment.
        self.start::<T>(
            Some(input.0),
            output,
            |Arguments { send, receive, datatype, arrays, root, comm, request }| unsafe {
                match (to_all, counts) {
                    (false, None) => ffi::MPI_Igather(
                        send, count, datatype, receive, count, datatype, root, comm, request,
                    ),
                    (false, Some(_)) => ffi::MPI_Igatherv(
                        send, count, datatype, receive, arrays[0], arrays[1], datatype, root, comm,
                        request,
                    ),
                    (true, None) => ffi::MPI_Iallgather(
                        send, count, datatype, receive, count, datatype, comm, request,
                    ),
                    (true, Some(_)) => ffi::MPI_Iallgatherv(
                        send, count, datatype, receive, arrays[0], arrays[1], datatype, comm,
                        request,
                    ),
                }
            },
        )
    }

    pub(crate) fn scatter<T: Receivable>(
        mut self,
        input: Input<'_, T>,
        counts: Option<&[usize]>,
        output: Output<'_, T>,
    ) -> Result<Handle> {
        let count = match counts {
            Some(counts) => self.add_counts("send", input.count(), counts, output.count())?,
            None => self.check_blocks("send", input.count(), output.count())?,
        };
        let input = self.is_root().then_some(input.0);
        // SAFETY: see the module's comment.
        self.start::<T>(
            input,
            Some(output.0),
            |Arguments { send, receive, datatype, arrays, root, comm, request }| unsafe {
                match counts {
                    None => ffi::MPI_Iscatter(
                        send, count, datatype, receive, count, datatype, root, comm, request,
                    ),
                    Some(_) => ffi::MPI_Iscatterv(
                        send, arrays[0], arrays[1], datatype, receive, count, datatype, root, comm,
                        request,
                    ),
                }
            },
        )
    }

    pub(crate) fn all_to_all<T: Receivable>(
        self,
        input: Input<'_, T>,
        output: Output<'_, T>,
    ) -> Result<Handle> {
        let count = self.check_blocks("send", input.count(), input.count().div_ceil(self.size))?;
        check_len("receive", output.count(), input.count())?;
        // SAFETY: see the module's comment.
        self.start::<T>(Some(input.0), Some(output.0), |a| unsafe {
            ffi::MPI_Ialltoall(
                a.send, count, a.datatype, a.receive, count, a.datatype, a.comm, a.request,
            )
        })
    }

    pub(crate) fn all_to_all_varcount<T: Receivable>(
        mut self,
        input: Input<'_, T>,
        send_counts: &[usize],
        output: Output<'_, T>,
        receive_counts: &[usize],
    ) -> Result<Handle> {
        let to_self = send_counts.get(self.rank as usize).copied().unwrap_or(0);
        self.add_counts("send", input.count(), send_counts, to_self)?;
        self.add_counts("receive", output.count(), receive_counts, to_self)?;
        // SAFETY: see the module's comment.
        self.start::<T>(
            Some(input.0),
            Some(output.0),
            |Arguments { send, receive, datatype, arrays, comm, request, .. }| unsafe {
                ffi::MPI_Ialltoallv(
                    send, arrays[0], arrays[1], datatype, receive, arrays[2], arrays[3], datatype,
                    comm, request,
                )
            },
        )
    }
}
