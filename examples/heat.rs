//! A 2-D heat stencil that exchanges its halo while it updates the interior, with no `unsafe`.
//!
//! Each rank holds a band of rows between two ghost rows. The result is the same, bit for bit, on
//! any number of ranks.

#![forbid(unsafe_code)]

use std::error::Error;
use std::ops::Range;
use std::time::{Duration, Instant};

use guarded_mpi::mpi::topology::{Process, SimpleCommunicator};
use guarded_mpi::{GuardedVec, mpi::traits::*};

const USAGE: &str = "usage: heat [--size 512] [--steps 2000] [--png FILE]";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// This rank's rows of a square plate.
pub(crate) struct Band<'a> {
    pub(crate) width: usize,
    pub(crate) rows: Range<usize>,
    /// Each neighbour, with the row that it needs and the ghost row that it fills.
    pub(crate) neighbours: Vec<(Process<'a>, usize, usize)>,
}

impl<'a> Band<'a> {
    pub(crate) fn new(world: &'a SimpleCommunicator, width: usize) -> Self {
        let rank = world.rank();
        let rows = rows_of(rank as usize, world.size() as usize, width);
        let neighbours = [(rank - 1, 1, 0), (rank + 1, rows.len(), rows.len() + 1)]
            .into_iter()
            .filter(|(peer, ..)| (0..world.size()).contains(peer))
            .map(|(peer, edge, ghost)| (world.process_at_rank(peer), edge, ghost))
            .collect();
        Self { width, rows, neighbours }
    }

    /// The cells of some local rows. Row 0 is the upper ghost.
    pub(crate) fn cells(&self, rows: Range<usize>) -> Range<usize> {
        rows.start * self.width..rows.end * self.width
    }

    /// A hot disc and a warm bar on a plate whose rim stays cold.
    pub(crate) fn initial(&self) -> Vec<f64> {
        let mut field = vec![0.0; (self.rows.len() + 2) * self.width];
        for (row, cells) in self.rows.clone().zip(field[self.width..].chunks_mut(self.width)) {
            for (column, cell) in cells.iter_mut().enumerate().take(self.width - 1).skip(1) {
                let (x, y) = (column as f64 / self.width as f64, row as f64 / self.width as f64);
                let in_disc = (x - 0.35).powi(2) + (y - 0.4).powi(2) < 0.04;
                let in_bar = (0.7..0.8).contains(&x) && (0.15..0.9).contains(&y);
                *cell = f64::from(in_disc) + 0.7 * f64::from(in_bar);
            }
        }
        field
    }

    /// The rows that need no ghost, then the two that do.
    pub(crate) fn phases(&self) -> [Range<usize>; 3] {
        let last = self.rows.len();
        [2..last.max(2), 1..2, last..last + 1]
    }
}

fn rows_of(rank: usize, ranks: usize, width: usize) -> Range<usize> {
    rank * width / ranks..(rank + 1) * width / ranks
}

/// Computes the rows of `new` from `old`, which has one more row on each side.
#[inline(never)]
pub(crate) fn diffuse(old: &[f64], new: &mut [f64], width: usize) {
    for (row, new) in new.chunks_exact_mut(width).enumerate() {
        let [above, here, below] = [0, 1, 2].map(|offset| &old[(row + offset) * width..][..width]);
        for x in 1..width - 1 {
            new[x] = 0.2 * (here[x] + above[x] + below[x] + here[x - 1] + here[x + 1]);
        }
    }
}

pub(crate) fn step(
    band: &Band<'_>,
    old: &mut GuardedVec<f64>,
    new: &mut GuardedVec<f64>,
) -> Result<()> {
    for (peer, edge, ghost) in &band.neighbours {
        old.irecv_range(band.cells(*ghost..ghost + 1), peer, 0)?;
        old.isend_range(band.cells(*edge..edge + 1), peer, 0)?;
    }
    // No explicit wait: the interior goes ahead, and an edge row waits when it reads its ghost.
    for rows in band.phases() {
        let around = band.cells(rows.start - 1..rows.end + 1);
        diffuse(old.slice(around)?, new.slice_mut(band.cells(rows))?, band.width);
    }
    Ok(())
}

fn write_png(path: &str, plate: &[f64], width: usize) -> Result<()> {
    let file =
        std::fs::File::create(path).map_err(|error| format!("cannot write {path}: {error}"))?;
    let mut encoder = png::Encoder::new(std::io::BufWriter::new(file), width as u32, width as u32);
    encoder.set_color(png::ColorType::Rgb);
    // Black, through red and yellow, to white.
    let colour = |heat: &f64| {
        [0.0, 1.0, 2.0].map(|start| ((3.0 * heat - start).clamp(0.0, 1.0) * 255.0) as u8)
    };
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&plate.iter().flat_map(colour).collect::<Vec<u8>>())?;
    Ok(writer.finish()?)
}

fn simulate(world: &SimpleCommunicator, mut flags: pico_args::Arguments) -> Result<()> {
    let width: usize = flags.opt_value_from_str("--size")?.unwrap_or(512);
    let steps: usize = flags.opt_value_from_str("--steps")?.unwrap_or(2000);
    let picture: Option<String> = flags.opt_value_from_str("--png")?;
    if let Some(unknown) = flags.finish().first() {
        return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
    }

    if width < 3.max(world.size() as usize) {
        return Err("--size must be at least 3, and at least the number of ranks".into());
    }
    let band = Band::new(world, width);
    let mut old = GuardedVec::from(band.initial());
    let mut new = old.clone();
    let (started, mut shown) = (Instant::now(), Instant::now());
    for done in 0..steps {
        step(&band, &mut old, &mut new)?;
        std::mem::swap(&mut old, &mut new);
        if world.rank() == 0 && shown.elapsed() > Duration::from_secs(1) {
            eprintln!("step {done} of {steps} ({}%)", 100 * done / steps);
            shown = Instant::now();
        }
    }

    let own = old.part(band.cells(1..band.rows.len() + 1))?;
    let (plate, _) = GuardedVec::gather(own, &world.process_at_rank(0))?;
    if world.rank() == 0 {
        let checksum = plate.iter().fold(0u64, |sum, cell| {
            (sum ^ cell.to_bits()).wrapping_mul(0x100_0000_01b3).rotate_left(29)
        });
        println!(
            "{steps} steps of {width} x {width} on {} rank(s) in {:.2?}",
            world.size(),
            started.elapsed()
        );
        println!("checksum {checksum:016x}");
        picture.map_or(Ok(()), |path| write_png(&path, &plate, width))?;
    }
    Ok(())
}

fn main() {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        return println!("{USAGE}");
    }
    guarded_mpi::run(|world| simulate(&world, flags));
}
