//! The collectives that only move elements. Each checks its lengths, and makes one MPI call, which
//! those lengths keep inside the parts.

use mpi::ffi;

use super::blocks::{Blocks, check_len};
use super::collective::Collective;
use super::large::{has_too_many_bytes, piece_len};
use super::shape;
use super::sides::Sides;
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{Input, Output, Part};
use crate::progress::Handle;
use crate::wire::{Varying, overflows_in_broadcast, overflows_in_scatter};

/// Whether the ranks' blocks may differ in length. MPI has a call for each, and they do not match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counts {
    Equal,
    Variable,
}

impl Collective<'_> {
    /// Checks that a side has `each` elements for every rank, on the root.
    #[inline]
    pub(super) fn check_equal_blocks(&self, side: &str, len: usize, each: usize) -> Result<()> {
        if self.is_root() { check_len(side, len, each.saturating_mul(self.size())) } else { Ok(()) }
    }

    /// The elements in this rank's block, and on the root, the blocks of `whole` if they can differ.
    /// Without an `own` side, this rank's block is as long as `whole` says.
    #[inline]
    pub(super) fn divide(
        &self,
        (side, whole): (&str, &Part<'_>),
        own: Option<usize>,
        counts: Counts,
    ) -> Result<(usize, Option<Blocks>)> {
        if counts == Counts::Equal || !self.is_root() {
            let each = own.unwrap_or_else(|| whole.count().div_ceil(self.size()));
            return self.check_equal_blocks(side, whole.count(), each).map(|()| (each, None));
        }
        let blocks = Blocks::of(side, whole, self.size())?;
        own.into_iter().try_for_each(|own| blocks.check_own(self.rank(), own))?;
        Ok((blocks.count(self.rank()), Some(blocks)))
    }

    pub(crate) fn broadcast<T: MessageType>(self, mut buffer: Output<'_, T>) -> Result<Handle> {
        let (count, is_root, part) = (buffer.count(), self.is_root(), buffer.part());
        self.describe(|| shape::same("broadcast", count));
        let sides = if is_root {
            part.send_only();
            Sides::new(Some(part), None)
        } else {
            Sides::new(None, Some(part))
        };
        if has_too_many_bytes::<T>(self.permit(), count)? && overflows_in_broadcast() {
            return self.broadcast_in_pieces::<T>(sides, count);
        }
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count).forwarding(true), |a| {
                let (address, unit) =
                    if is_root { (a.send, a.sent) } else { (a.receive, a.forwarded) };
                ffi::MPI_Ibcast(
                    address,
                    unit.count(count),
                    unit.datatype,
                    a.root,
                    a.comm,
                    a.request,
                )
            })
        }
    }

    /// `sides` has one part, of `count` elements.
    #[cold]
    fn broadcast_in_pieces<T: MessageType>(
        self,
        sides: Sides<'_, '_, '_>,
        count: usize,
    ) -> Result<Handle> {
        let (is_root, each, mut done) = (self.is_root(), piece_len::<T>(1), 0);
        // SAFETY: the pieces follow each other in the part, which is lent end to end.
        unsafe {
            self.start::<T>(Sides { repeats: (count - 1) / each, ..sides }, |a| {
                let (start, unit) =
                    if is_root { (a.send, a.sent) } else { (a.receive, a.forwarded) };
                let (address, len) =
                    (start.wrapping_byte_add(done * size_of::<T>()), each.min(count - done));
                done += len;
                ffi::MPI_Ibcast(address, unit.count(len), unit.datatype, a.root, a.comm, a.request)
            })
        }
    }

    /// To the root if there is one, or else to all.
    pub(crate) fn gather<'a, T: MessageType>(
        self,
        mut input: Input<'a, T>,
        mut output: Output<'a, T>,
        counts: Counts,
    ) -> Result<Handle> {
        if input.is_in_place() && !self.is_root() {
            (input, output) = (output.into_input(), Output::scratch(0));
        }
        let in_place = input.is_in_place().then(|| self.in_place()).transpose()?;
        let own = in_place.is_none().then_some(input.count());
        let (count, blocks) = self.divide(("receive", output.part()), own, counts)?;
        let has_root = self.has_root();
        self.describe(|| {
            let kinds = if has_root { ["gather", "gatherv"] } else { ["allgather", "allgatherv"] };
            let sent = || shape::each(self.roots(), count);
            match counts {
                Counts::Equal => shape::same(kinds[0], count),
                Counts::Variable => shape::pairs(kinds[1], sent(), shape::by_rank(blocks.as_ref())),
            }
        });
        let mut sides =
            Sides::new(own.map(|_| input.part()), self.is_root().then_some(output.part()));
        if counts == Counts::Variable {
            let varying = if has_root { Varying::Gather } else { Varying::AllGather };
            sides = sides.divided(None, blocks).varying(varying);
        }
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count).forwarding(!has_root).in_place(in_place), |a| {
                let (send, receive) = (in_place.unwrap_or(a.send), a.receive);
                let (root, comm) = (a.root, a.comm);
                let (lens, starts, request) = (a.receive_counts, a.receive_starts, a.request);
                let unit = if has_root { a.received } else { a.forwarded };
                let (sent, from) = (a.sent.count(count), a.sent.datatype);
                let (room, into) = (unit.count(count), unit.datatype);
                match (has_root, counts) {
                    (true, Counts::Equal) => {
                        ffi::MPI_Igather(send, sent, from, receive, room, into, root, comm, request)
                    }
                    (true, Counts::Variable) => ffi::MPI_Igatherv(
                        send, sent, from, receive, lens, starts, into, root, comm, request,
                    ),
                    (false, Counts::Equal) => {
                        ffi::MPI_Iallgather(send, sent, from, receive, room, into, comm, request)
                    }
                    (false, Counts::Variable) => ffi::MPI_Iallgatherv(
                        send, sent, from, receive, lens, starts, into, comm, request,
                    ),
                }
            })
        }
    }

    pub(crate) fn scatter<'a, T: MessageType>(
        self,
        mut input: Input<'a, T>,
        mut output: Output<'a, T>,
        counts: Counts,
    ) -> Result<Handle> {
        let mut in_place = None;
        if input.is_in_place() && self.is_root() {
            in_place = Some(self.in_place()?);
            (input, output) = (output.into_input(), Output::scratch(0));
        }
        let own = in_place.is_none().then_some(output.count());
        let (count, blocks) = self.divide(("send", input.part()), own, counts)?;
        self.describe(|| {
            let received = || shape::each(self.roots(), count);
            match counts {
                Counts::Equal => shape::same("scatter", count),
                Counts::Variable => {
                    shape::pairs("scatterv", shape::by_rank(blocks.as_ref()), received())
                }
            }
        });
        // Every rank knows the total, and so takes the other call if this one does.
        let avoids_overflow = counts == Counts::Equal
            && has_too_many_bytes::<T>(self.permit(), count.saturating_mul(self.size()))?
            && overflows_in_scatter();
        let (mut counts, mut blocks) = (counts, blocks);
        if avoids_overflow {
            let equal = || Blocks::equal("send", input.part(), self.size(), count);
            (counts, blocks) = (Counts::Variable, self.is_root().then(equal).transpose()?);
        }
        let mut sides =
            Sides::new(self.is_root().then_some(input.part()), own.map(|_| output.part()));
        if counts == Counts::Variable {
            sides = sides.divided(blocks, None).varying(Varying::Scatter);
        }
        if let Some(division) = sides.blocks.as_mut().filter(|_| avoids_overflow) {
            division.takes_displacements = [false; 2];
        }
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count).in_place(in_place), |a| {
                let (send, receive) = (a.send, in_place.unwrap_or(a.receive));
                let (root, comm) = (a.root, a.comm);
                let (lens, starts, request) = (a.send_counts, a.send_starts, a.request);
                let (sent, from) = (a.sent.count(count), a.sent.datatype);
                let (room, into) = (a.received.count(count), a.received.datatype);
                match counts {
                    Counts::Equal => ffi::MPI_Iscatter(
                        send, sent, from, receive, room, into, root, comm, request,
                    ),
                    Counts::Variable => ffi::MPI_Iscatterv(
                        send, lens, starts, from, receive, room, into, root, comm, request,
                    ),
                }
            })
        }
    }

    #[inline]
    pub(crate) fn all_to_all<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
    ) -> Result<Handle> {
        input.part().refuse_in_place()?;
        let (count, _) = self.divide(("send", input.part()), None, Counts::Equal)?;
        check_len("receive", output.count(), input.count())?;
        self.describe(|| shape::same("alltoall", count));
        // Libraries pass blocks on through the output only if they are a few hundred bytes long.
        let may_forward = count * size_of::<T>() <= 4096;
        let sides = Sides::new(Some(input.part()), Some(output.part()));
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count).forwarding(may_forward), |a| {
                let (sent, from) = (a.sent.count(count), a.sent.datatype);
                let (room, into) = (a.forwarded.count(count), a.forwarded.datatype);
                ffi::MPI_Ialltoall(a.send, sent, from, a.receive, room, into, a.comm, a.request)
            })
        }
    }

    pub(crate) fn all_to_all_varcount<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
    ) -> Result<Handle> {
        let sent = Blocks::of("send", input.part(), self.size())?;
        let own = Some(sent.count(self.rank()));
        let (_, received) = self.divide(("receive", output.part()), own, Counts::Variable)?;
        self.describe(|| {
            shape::pairs(
                "alltoallv",
                shape::by_rank(Some(&sent)),
                shape::by_rank(received.as_ref()),
            )
        });
        let sides =
            Sides::new(Some(input.part()), Some(output.part())).divided(Some(sent), received);
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.varying(Varying::AllToAll), |a| {
                ffi::MPI_Ialltoallv(
                    a.send,
                    a.send_counts,
                    a.send_starts,
                    a.sent.datatype,
                    a.receive,
                    a.receive_counts,
                    a.receive_starts,
                    a.received.datatype,
                    a.comm,
                    a.request,
                )
            })
        }
    }
}
