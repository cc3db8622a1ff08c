//! The collectives that only move elements. Each checks its lengths, and makes one MPI call, which
//! those lengths keep inside the parts.

use mpi::ffi;

use super::blocks::{Blocks, check_len, int};
use super::collective::{Collective, Sides};
use super::shape;
use crate::element::MessageType;
use crate::error::Result;
use crate::lease::{Input, Output};
use crate::progress::Handle;

/// Whether the ranks' blocks may differ in length. MPI has a call for each, and they do not match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counts {
    Equal,
    Variable,
}

impl Collective<'_> {
    /// Checks that a side has `each` elements for every rank, on the root, and returns `each`.
    #[inline]
    pub(super) fn check_equal_blocks(&self, side: &str, len: usize, each: usize) -> Result<i32> {
        let total = each.saturating_mul(self.size());
        int(total)?;
        if self.is_root() {
            check_len(side, len, total)?;
        }
        int(each)
    }

    /// The blocks of the root's side, of which this rank's has `own` elements.
    pub(super) fn root_blocks(
        &self,
        side: &str,
        part: &crate::lease::Part<'_>,
        own: usize,
    ) -> Result<Option<Blocks>> {
        let blocks = self.is_root().then(|| Blocks::of(side, part, self.size())).transpose()?;
        blocks.iter().try_for_each(|blocks| blocks.check_own(self.rank(), own))?;
        Ok(blocks)
    }

    pub(crate) fn broadcast<T: MessageType>(self, mut buffer: Output<'_, T>) -> Result<Handle> {
        let (count, is_root, part) = (int(buffer.count())?, self.is_root(), buffer.part());
        self.describe(|| shape::same("broadcast", count as usize));
        let sides = if is_root {
            part.send_only();
            Sides::new(Some(part), None)
        } else {
            Sides::new(None, Some(part))
        };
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

    /// To the root if there is one, or else to all.
    pub(crate) fn gather<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        counts: Counts,
    ) -> Result<Handle> {
        let (count, blocks) = match counts {
            Counts::Equal => {
                (self.check_equal_blocks("receive", output.count(), input.count())?, None)
            }
            Counts::Variable => {
                (int(input.count())?, self.root_blocks("receive", output.part(), input.count())?)
            }
        };
        self.describe(|| {
            let kinds =
                if self.has_root() { ["gather", "gatherv"] } else { ["allgather", "allgatherv"] };
            let sent = || shape::each(self.roots(), input.count());
            match counts {
                Counts::Equal => shape::same(kinds[0], input.count()),
                Counts::Variable => shape::pairs(kinds[1], sent(), shape::by_rank(blocks.as_ref())),
            }
        });
        let sides = Sides::new(Some(input.part()), self.is_root().then_some(output.part()));
        let sides = if counts == Counts::Variable { sides.divided(None, blocks) } else { sides };
        let has_root = self.has_root();
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count).forwarding(!has_root), |a| {
                let (send, receive, root, comm) = (a.send, a.receive, a.root, a.comm);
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

    pub(crate) fn scatter<T: MessageType>(
        self,
        mut input: Input<'_, T>,
        mut output: Output<'_, T>,
        counts: Counts,
    ) -> Result<Handle> {
        let (count, blocks) = match counts {
            Counts::Equal => {
                (self.check_equal_blocks("send", input.count(), output.count())?, None)
            }
            Counts::Variable => {
                (int(output.count())?, self.root_blocks("send", input.part(), output.count())?)
            }
        };
        self.describe(|| {
            let received = || shape::each(self.roots(), output.count());
            match counts {
                Counts::Equal => shape::same("scatter", output.count()),
                Counts::Variable => {
                    shape::pairs("scatterv", shape::by_rank(blocks.as_ref()), received())
                }
            }
        });
        let sides = Sides::new(self.is_root().then_some(input.part()), Some(output.part()));
        let sides = if counts == Counts::Variable { sides.divided(blocks, None) } else { sides };
        // SAFETY: see the module's comment.
        unsafe {
            self.start::<T>(sides.moving(count), |a| {
                let (send, receive, root, comm) = (a.send, a.receive, a.root, a.comm);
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
        let count =
            self.check_equal_blocks("send", input.count(), input.count().div_ceil(self.size()))?;
        check_len("receive", output.count(), input.count())?;
        self.describe(|| shape::same("alltoall", count as usize));
        // Libraries pass blocks on through the output only if they are a few hundred bytes long.
        let may_forward = count as usize * size_of::<T>() <= 4096;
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
        let received = self.root_blocks("receive", output.part(), sent.count(self.rank()))?;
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
            self.start::<T>(sides, |a| {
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
