//! Particles drift round a ring, of which each rank owns a stretch. No rank knows how many will
//! cross to it in a step.
//!
//! It shows a message type of one's own, receives of unknown length, and buffers in a struct.

#![forbid(unsafe_code)]

use guarded_mpi::mpi::topology::{Process, SimpleCommunicator};
use guarded_mpi::mpi::{Tag, traits::*};
use guarded_mpi::{GuardedVec, MaybeInFlight, Result};

/// The cells of each rank. Each starts with one particle.
const WIDTH: i64 = 1000;
const STEPS: i64 = 200;

guarded_mpi::message_type! {
    #[derive(Debug, Clone, Copy, PartialEq)]
    enum Species { Electron, Ion }

    #[derive(Debug, Clone, Copy, PartialEq)]
    struct Particle {
        /// The cell of the ring in which it started.
        id: i64,
        /// Its cell, from the first of the rank that has it.
        cell: i64,
        species: Species,
    }
}

impl Particle {
    fn new(id: i64) -> Self {
        let species = if id % 3 == 0 { Species::Ion } else { Species::Electron };
        Self { id, cell: id % WIDTH, species }
    }

    /// In cells a step.
    fn velocity(&self) -> i64 {
        match self.species {
            Species::Electron => -(self.id % 41),
            Species::Ion => self.id % 7,
        }
    }
}

/// The particles that cross a border in one direction: to one neighbour, and from the other.
struct Crossing<'w> {
    /// -1 or 1.
    direction: i64,
    to: Process<'w>,
    from: Process<'w>,
    leaving: MaybeInFlight<Particle>,
    arriving: MaybeInFlight<Particle>,
}

impl<'w> Crossing<'w> {
    fn new(world: &'w SimpleCommunicator, direction: i32) -> Self {
        let neighbour = |step: i32| (world.rank() + step).rem_euclid(world.size());
        Self {
            direction: direction.into(),
            to: world.process_at_rank(neighbour(direction)),
            from: world.process_at_rank(neighbour(-direction)),
            leaving: MaybeInFlight::default(),
            arriving: MaybeInFlight::default(),
        }
    }

    /// Takes out the particles that have crossed, and starts the exchange.
    fn begin(&mut self, particles: &mut Vec<Particle>) -> Result<()> {
        let tag = Tag::from(self.direction > 0);
        self.arriving.start(|arriving| arriving.irecv_append(&self.from, tag))?;

        // This waits for the last step's send, so the buffer cannot change under it.
        let leaving = self.leaving.wait()?;
        leaving.clear();
        leaving.extend(particles.extract_if(.., |it| it.cell.div_euclid(WIDTH) == self.direction));
        leaving.iter_mut().for_each(|particle| particle.cell -= self.direction * WIDTH);
        self.leaving.start(|leaving| leaving.isend(&self.to, tag))
    }

    /// Adds the particles that arrive.
    fn finish(&mut self, particles: &mut Vec<Particle>) -> Result<()> {
        particles.extend(self.arriving.wait()?.drain(..));
        Ok(())
    }
}

fn advance(particles: &mut [Particle]) {
    particles.iter_mut().for_each(|particle| particle.cell += particle.velocity());
}

fn main() {
    guarded_mpi::run(|world| {
        let (first, cells) = (i64::from(world.rank()) * WIDTH, i64::from(world.size()) * WIDTH);
        let mut particles: Vec<_> = (first..first + WIDTH).map(Particle::new).collect();
        let mut crossings = [Crossing::new(&world, -1), Crossing::new(&world, 1)];

        for _ in 0..STEPS {
            crossings.iter_mut().try_for_each(|crossing| crossing.begin(&mut particles))?;
            // Those that stay move on while the others travel.
            advance(&mut particles);
            let stayed = particles.len();
            crossings.iter_mut().try_for_each(|crossing| crossing.finish(&mut particles))?;
            advance(&mut particles[stayed..]);
        }

        // Every particle is there once, and where its velocity has taken it.
        particles.iter_mut().for_each(|it| it.cell = (first + it.cell).rem_euclid(cells));
        let (mut all, counts) = GuardedVec::gather(&particles, &world.process_at_rank(0))?;
        if world.rank() == 0 {
            all.sort_by_key(|particle| particle.id);
            let at_the_end = |start: Particle| Particle {
                cell: (start.id + STEPS * start.velocity()).rem_euclid(cells),
                ..start
            };
            if !all.into_iter().eq((0..cells).map(Particle::new).map(at_the_end)) {
                return Err("a particle is lost, or in the wrong place".into());
            }
            println!("all {cells} particles are in place after {STEPS} steps; by rank: {counts:?}");
        }
        Ok(())
    })
}
