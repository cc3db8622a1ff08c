//! Two ranks mix sends, receives, collectives, accesses and growth.
//!
//! Both draw the same steps, so each knows what the other sends. A step waits only for earlier
//! ones, and must see their results as if each had completed as it started.

use fastrand::Rng;
use guarded_mpi::mpi::collective::SystemOperation;
use guarded_mpi::{Error, Ticket, detached};

use super::mirror::{Both, Mirror, assert_same};
use super::parts::{self, Part};
use super::plan::{POLICIES, Plan};
use crate::support::*;

const BUFFERS: usize = 3;
/// The copy threshold of each job, in elements. A low one makes for more steps in a second.
const THRESHOLDS: [usize; POLICIES.len()] = [2048, 2048, 1 << 17, 2048];

/// Owns a handle. It waits, and checks the result.
type Finish = Box<dyn FnOnce() -> Outcome>;

struct Run<'a> {
    world: &'a SimpleCommunicator,
    rank: usize,
    threshold: usize,
    /// The same on both ranks.
    random: Rng,
    /// For what only this rank does.
    private: Rng,
    /// Random values, of which each write takes a stretch.
    noise: &'a [u64],
    mirrors: Vec<Mirror>,
    unfinished: Vec<Finish>,
}

/// An operation on elements that a receive holds for longer than the patience is refused.
fn retry<T>(mut start: impl FnMut() -> Result<T, Error>) -> Result<T, Error> {
    loop {
        match start() {
            Err(error) if error.kind() == ErrorKind::Overlap => {}
            result => return result,
        }
    }
}

fn xor([first, second]: Both<&[u64]>) -> Vec<u64> {
    first.iter().zip(second).map(|(first, second)| first ^ second).collect()
}

impl<'a> Run<'a> {
    fn count(&mut self) -> usize {
        parts::count(&mut self.random, self.threshold)
    }

    fn values(&mut self, count: usize) -> Both<&'a [u64]> {
        let noise = self.noise;
        [(); 2].map(|()| &noise[self.random.usize(..=noise.len() - count)..][..count])
    }

    /// Room for twice the largest count, and up to as much again.
    fn buffer_len(&mut self) -> usize {
        self.random.usize(4 * self.threshold..8 * self.threshold) * 5 / 8 + 1500
    }

    fn new_mirror(&mut self) -> Mirror {
        let len = self.buffer_len();
        let mut mirror = Mirror::new(self.values(len).map(<[u64]>::to_vec), self.rank);
        if self.random.bool() {
            mirror.expose();
        }
        mirror
    }

    /// Drops the handle, or keeps it for a later step.
    fn keep_or_drop(&mut self, finish: impl FnOnce() -> Outcome + 'static) {
        if self.private.u8(..3) > 0 {
            self.unfinished.push(Box::new(finish));
        }
    }

    fn step(&mut self) -> Outcome {
        let at = self.random.usize(..BUFFERS);
        match self.random.u8(..40) {
            0..14 => self.transfer(at)?,
            14..27 => self.access(at),
            27..29 => self.owned_transfer()?,
            29..32 => self.collective()?,
            32 => self.reduce_in_place(at)?,
            33..36 => {
                let len = self.buffer_len();
                self.mirrors[at].resize(len, self.random.u64(..), self.random.bool());
            }
            36 => self.mirrors[at] = self.new_mirror(),
            _ if self.unfinished.is_empty() => {}
            _ => self.unfinished.swap_remove(self.private.usize(..self.unfinished.len()))()?,
        }
        Ok(())
    }

    /// From a part of one buffer to a part of another, on either rank.
    fn transfer(&mut self, from: usize) -> Outcome {
        let to = self.random.usize(..BUFFERS);
        let (sender, receiver) = (self.random.usize(..2), self.random.usize(..2));
        let room = self.count();
        let count = if self.random.u8(..6) == 0 { self.random.usize(..=room) } else { room };
        let read = Part::random(&mut self.random, count, self.mirrors[from].len());
        let written = Part::random(&mut self.random, room, self.mirrors[to].len());
        let message = read.gather(&self.mirrors[from].oracles[sender]);
        written.scatter(&message, &mut self.mirrors[to].oracles[receiver]);

        if self.rank == sender {
            let peer = self.world.process_at_rank(receiver as Rank);
            let buffer = &self.mirrors[from].buffer;
            let ticket: Ticket = retry(|| detached::isend(read.input(buffer), &peer, 0))?;
            self.keep_or_drop(|| Ok(ticket.wait()?));
        }
        if self.rank == receiver {
            let peer = self.world.process_at_rank(sender as Rank);
            self.mirrors[to].note_receive(&written.runs);
            let buffer = &mut self.mirrors[to].buffer;
            let ticket = retry(|| detached::irecv(written.output(buffer), &peer, 0))?;
            self.keep_or_drop(move || {
                assert_eq!(ticket.wait()?.count(), count);
                Ok(())
            });
        }
        Ok(())
    }

    fn access(&mut self, at: usize) {
        // Now and then a buffer is first exposed here, with receives pending.
        let is_raw = self.random.u8(..if self.mirrors[at].is_exposed { 2 } else { 16 }) == 0;
        let count = if self.random.u8(..4) == 0 { 1 } else { self.count() };
        let range = parts::range(&mut self.random, count, self.mirrors[at].len());
        if self.random.bool() {
            let values = self.values(count);
            self.mirrors[at].write(range.start, values, is_raw);
        } else {
            self.mirrors[at].check(range, is_raw);
        }
    }

    /// Perhaps takes the pointer of a buffer that is about to go into a handle, and picks an index.
    fn target(&mut self, buffer: &mut GuardedVec<u64>) -> Option<(Alias<u64>, usize)> {
        let is_picked = !buffer.is_empty() && self.private.bool();
        is_picked.then(|| (Alias::of(buffer), self.private.usize(..buffer.len())))
    }

    /// Starts an operation from `sent` to a new buffer, and meddles with both. `start` returns
    /// what waits for the two buffers.
    fn exchange<F: FnOnce() -> Result<Both<GuardedVec<u64>>, Error> + 'static>(
        &mut self,
        sent: &[u64],
        expected: Vec<u64>,
        start: impl FnOnce(GuardedVec<u64>, GuardedVec<u64>) -> Result<F, Error>,
    ) -> Result<Finish, Error> {
        let (mut input, mut output) = (GuardedVec::from(sent), GuardedVec::zeroed(expected.len()));
        let (written, read) = (self.target(&mut input), self.target(&mut output));
        let mut left = sent.to_vec();
        let wait = start(input, output)?;
        if let Some((alias, index)) = written {
            left[index] = !left[index];
            alias.write(index, left[index]);
        }
        if let Some((alias, index)) = read {
            assert_eq!(alias.read(index), expected[index]);
        }
        Ok(Box::new(move || {
            let [input, output] = wait()?;
            assert_same(&input, &left);
            assert_same(&output, &expected);
            Ok(())
        }))
    }

    fn owned_transfer(&mut self) -> Outcome {
        let (count, other) = (self.count(), 1 - self.rank);
        let (values, peer) = (self.values(count), self.world.process_at_rank(other as Rank));
        let finish =
            self.exchange(values[self.rank], values[other].to_vec(), |input, output| {
                let (receiving, sending) = (output.irecv(&peer, 1)?, input.isend(&peer, 1)?);
                Ok(|| Ok([sending.wait()?, receiving.wait()?.0]))
            })?;
        // It is never dropped, which would cancel the receive.
        self.unfinished.push(finish);
        Ok(())
    }

    fn collective(&mut self) -> Outcome {
        let (world, rank, half) = (self.world, self.rank, self.count() / 2);
        let (values, choice) = (self.values(2 * half), self.random.u8(..4));
        let expected = match choice {
            0 => xor(values),
            1 => values.concat(),
            2 => values.map(|values| &values[rank * half..][..half]).concat(),
            _ => values[1][rank * half..][..half].to_vec(),
        };
        let finish = self.exchange(values[rank], expected, |input, output| {
            let handle = match choice {
                0 => input.iall_reduce(output, world, SystemOperation::bitwise_xor()),
                1 => input.iall_gather(output, world),
                2 => input.iall_to_all(output, world),
                _ => input.iscatter(output, &world.process_at_rank(1)),
            }?;
            Ok(|| Ok(handle.wait()?.into()))
        })?;
        self.keep_or_drop(finish);
        Ok(())
    }

    /// A collective on a buffer that other operations may still use.
    fn reduce_in_place(&mut self, at: usize) -> Outcome {
        let mirror = &mut self.mirrors[at];
        let combined = xor([&mirror.oracles[0], &mirror.oracles[1]]);
        let is_broadcast = self.random.bool();
        let result = if is_broadcast { mirror.oracles[0].clone() } else { combined };
        mirror.oracles = [result.clone(), result];
        let handle = retry(|| {
            let buffer = std::mem::take(&mut mirror.buffer);
            let started = match is_broadcast {
                true => buffer.ibroadcast(&self.world.process_at_rank(0)),
                false => buffer.iall_reduce_in_place(self.world, SystemOperation::bitwise_xor()),
            };
            started.map_err(|failed| {
                let (error, buffer) = failed.into_parts();
                mirror.buffer = buffer;
                error
            })
        })?;
        mirror.buffer = handle.wait()?;
        let len = mirror.len();
        mirror.check(0..len, false);
        // Equal ranks would reduce to zeroes the next time, in which nothing can be told apart.
        let values = self.values(len);
        self.mirrors[at].write(0, values, false);
        Ok(())
    }

    fn round(&mut self, steps: u64) -> Outcome {
        self.mirrors = (0..BUFFERS).map(|_| self.new_mirror()).collect();
        (0..steps).try_for_each(|_| self.step())?;
        self.mirrors.drain(..).for_each(|mut mirror| mirror.check(0..mirror.len(), false));
        self.unfinished.drain(..).try_for_each(|finish| finish())
    }
}

#[test]
fn receives_collectives_and_growth_match_the_oracle() {
    let plan = Plan::from_environment(1600, 12);
    for (policy, threshold) in POLICIES.into_iter().zip(THRESHOLDS) {
        let bytes = threshold * size_of::<u64>();
        let job = plan.job(policy).set("COPY_THRESHOLD", &bytes.to_string());
        let plan = if bytes < 1 << 20 { plan } else { plan.shortened(8) };
        job.run(|world| {
            let mut random = Rng::with_seed(plan.seed);
            let noise: Vec<_> = (0..8 * threshold).map(|_| random.u64(..)).collect();
            let mut run = Run {
                world,
                rank: world.rank() as usize,
                threshold,
                random,
                private: Rng::with_seed(!plan.seed ^ world.rank() as u64),
                noise: &noise,
                mirrors: Vec::new(),
                unfinished: Vec::new(),
            };
            plan.repeat(world, |steps| run.round(steps))?;
            let seen = counters();
            let kinds = [seen.sends_copied, seen.receives_copied, seen.receives_protected];
            assert!(!kinds.contains(&0) && seen.buffer_bytes == 0, "{seen:?}");
            Ok(())
        });
    }
}
