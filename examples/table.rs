//! A distributed table: every rank serves large values, and makes gets and puts on the others.
//!
//! A get is answered straight from the table, with no copy, and a put may overwrite that value a
//! moment later. The guarded table tracks nothing, and no value is ever torn.

use std::error::Error;
use std::time::{Duration, Instant};

use guarded_mpi::mpi::request::{Request, StaticScope};
use guarded_mpi::mpi::topology::{Process, SimpleCommunicator};
use guarded_mpi::mpi::{Rank, Tag, collective::SystemOperation, traits::*};
use guarded_mpi::{GuardedVec, InFlight, Sending, set};

const USAGE: &str = "\
usage: table [--mode guarded|tracked|blocking|unguarded|compare] [--keys 4]
             [--value-kib 1024] [--requests 2000] [--put-percent 25] [--window 8] [--slow-ms 0]

  --mode      guarded:   this crate
              tracked:   rsmpi, with hand-written tracking of the keys that are being sent
              blocking:  rsmpi's blocking send
              unguarded: rsmpi with no tracking, which tears values
              compare:   unguarded, and then guarded, on 2 keys unless told
  --keys      values on each rank        --requests  gets and puts by each rank
  --window    gets outstanding at once   --slow-ms   delay before rank 0 receives each answer";

const REQUEST: Tag = 0;
const ANSWER: Tag = 1;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub(crate) mode: String,
    pub(crate) keys: usize,
    pub(crate) value_kib: usize,
    pub(crate) requests: usize,
    pub(crate) put_percent: u64,
    pub(crate) window: usize,
    pub(crate) slow_ms: u64,
}

/// A value is one number repeated, so that any mix of two values shows.
trait Table {
    fn get(&mut self, key: usize, client: &Process<'_>) -> Result<()>;
    fn put(&mut self, key: usize, version: u64);
}

struct Guarded(Vec<GuardedVec<u64>>);

impl Table for Guarded {
    fn get(&mut self, key: usize, client: &Process<'_>) -> Result<()> {
        self.0[key].isend_detached(client, ANSWER)?;
        Ok(())
    }

    fn put(&mut self, key: usize, version: u64) {
        self.0[key].fill(version);
    }
}

/// What it takes with rsmpi alone.
struct Plain {
    values: Vec<Vec<u64>>,
    sends: Vec<(usize, Request<'static, [u64]>)>,
    tracks_keys: bool,
    blocks: bool,
}

impl Plain {
    fn reap(&mut self) {
        let pending =
            |(key, send): (usize, Request<'static, [u64]>)| Some((key, send.test().err()?));
        self.sends = self.sends.drain(..).filter_map(pending).collect();
    }
}

impl Table for Plain {
    fn get(&mut self, key: usize, client: &Process<'_>) -> Result<()> {
        // SAFETY: `drop` waits for the send. Nothing but `tracks_keys` stops `put` from writing
        // under it, and without that this is the very bug that the example shows.
        let value = unsafe { &*std::ptr::from_ref(&self.values[key][..]) };
        self.sends.push((key, client.immediate_send_with_tag(StaticScope, value, ANSWER)));
        self.reap();
        while self.blocks && !self.sends.is_empty() {
            self.reap();
        }
        Ok(())
    }

    fn put(&mut self, key: usize, version: u64) {
        while self.tracks_keys && self.sends.iter().any(|(active, _)| *active == key) {
            self.reap();
        }
        self.values[key].fill(version);
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        self.sends.drain(..).for_each(|(_, send)| send.wait_without_status());
    }
}

fn new_table(options: &Options) -> Result<Box<dyn Table>> {
    let (keys, len) = (options.keys, options.value_kib * 1024 / size_of::<u64>());
    Ok(match &*options.mode {
        "guarded" => Box::new(Guarded(vec![GuardedVec::from_elem(1, len); keys])),
        mode @ ("tracked" | "blocking" | "unguarded") => Box::new(Plain {
            values: vec![vec![1; len]; keys],
            sends: Vec::new(),
            tracks_keys: mode == "tracked",
            blocks: mode == "blocking",
        }),
        other => return Err(format!("unknown mode {other:?}\n{USAGE}").into()),
    })
}

/// How this rank's own requests went.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Outcome {
    pub(crate) gets: u64,
    pub(crate) torn: u64,
    pub(crate) elapsed: Duration,
}

/// Makes this rank's requests, and serves the others' until every rank has finished.
pub(crate) fn run(world: &SimpleCommunicator, options: &Options) -> Result<Outcome> {
    let mut table = new_table(options)?;
    let (rank, size, len) =
        (world.rank(), world.size(), options.value_kib * 1024 / size_of::<u64>());
    let is_slow = rank == 0 && options.slow_ms > 0;
    let mut random = fastrand::Rng::with_seed(rank as u64);
    let mut spare =
        vec![GuardedVec::from_elem(0u64, len); if is_slow { 1 } else { options.window }];
    let (mut receiving, mut late) = (Vec::new(), None::<(Instant, Rank, GuardedVec<u64>)>);
    let (mut outcome, mut issued, mut finished) = (Outcome::default(), 0, None);
    let mut requests: Vec<InFlight<u64, Sending>> = Vec::new();
    world.barrier();
    let started = Instant::now();

    loop {
        while world.any_process().immediate_probe_with_tag(REQUEST).is_some() {
            let mut request = [0u64; 2];
            let status = world.any_process().receive_into_with_tag(&mut request, REQUEST);
            match request {
                [key, 0] => {
                    table.get(key as usize, &world.process_at_rank(status.source_rank()))?
                }
                [key, version] => table.put(key as usize, version),
            }
        }

        while let Some(position) = set::test_any(&requests)? {
            requests.swap_remove(position).wait()?;
        }
        if issued < options.requests
            && requests.len() < options.window
            && let Some(inbox) = spare.pop()
        {
            issued += 1;
            let owner = world.process_at_rank((rank + random.i32(1..size.max(2))) % size);
            let is_put = random.u64(..100) < options.put_percent;
            if is_put {
                spare.push(inbox);
            } else if is_slow {
                late = Some((
                    Instant::now() + Duration::from_millis(options.slow_ms),
                    owner.rank(),
                    inbox,
                ));
            } else {
                receiving.push(inbox.irecv(&owner, ANSWER)?);
            }
            let request =
                [random.usize(..options.keys) as u64, if is_put { random.u64(2..) } else { 0 }];
            // Synchronous, so that no request is still on its way when the ranks finish.
            requests.push(GuardedVec::from(request).issend(&owner, REQUEST)?);
        }
        if let Some((_, owner, inbox)) = late.take_if(|(due, ..)| Instant::now() >= *due) {
            receiving.push(inbox.irecv(&world.process_at_rank(owner), ANSWER)?);
        }

        if let Some(position) = set::test_any(&receiving)? {
            let (value, _) = receiving.remove(position).wait()?;
            outcome.gets += 1;
            outcome.torn += u64::from(value.len() != len || value[1..] != value[..len - 1]);
            spare.push(value);
        } else {
            std::thread::yield_now(); // There may be more ranks than cores.
        }

        let is_idle = requests.is_empty() && receiving.is_empty() && late.is_none();
        if issued == options.requests && is_idle && finished.is_none() {
            outcome.elapsed = started.elapsed();
            finished = Some(guarded_mpi::ibarrier(world)?);
        }
        if set::test_any(&finished)?.is_some() {
            return Ok(outcome);
        }
    }
}

fn parse_options() -> Result<Options> {
    let mut flags = pico_args::Arguments::from_env();
    if flags.contains(["-h", "--help"]) {
        println!("{USAGE}");
        std::process::exit(0);
    }
    let mode: String = flags.opt_value_from_str("--mode")?.unwrap_or("guarded".into());
    // With fewer keys a put meets a send more often, so that one short run shows the tearing.
    let usual_keys = if mode == "compare" { 2 } else { 4 };
    let options = Options {
        mode,
        keys: flags.opt_value_from_str("--keys")?.unwrap_or(usual_keys),
        value_kib: flags.opt_value_from_str("--value-kib")?.unwrap_or(1024),
        requests: flags.opt_value_from_str("--requests")?.unwrap_or(2000),
        put_percent: flags.opt_value_from_str("--put-percent")?.unwrap_or(25),
        window: flags.opt_value_from_str("--window")?.unwrap_or(8),
        slow_ms: flags.opt_value_from_str("--slow-ms")?.unwrap_or(0),
    };
    if let Some(unknown) = flags.finish().first() {
        return Err(format!("unknown argument {unknown:?}\n{USAGE}").into());
    }
    if [options.keys, options.value_kib, options.window].contains(&0) || options.put_percent > 100 {
        return Err(
            "--keys, --value-kib and --window must be positive, and --put-percent at most 100"
                .into(),
        );
    }
    Ok(options)
}

impl Outcome {
    /// Those of all ranks together.
    fn total(self, world: &SimpleCommunicator) -> Self {
        let ([mut gets, mut torn], mut seconds) = ([0u64; 2], 0.0);
        world.all_reduce_into(&self.gets, &mut gets, SystemOperation::sum());
        world.all_reduce_into(&self.torn, &mut torn, SystemOperation::sum());
        world.all_reduce_into(&self.elapsed.as_secs_f64(), &mut seconds, SystemOperation::max());
        Self { gets, torn, elapsed: Duration::from_secs_f64(seconds) }
    }

    fn mib_per_second(self, options: &Options) -> f64 {
        (self.gets as usize * options.value_kib) as f64 / 1024.0 / self.elapsed.as_secs_f64()
    }
}

/// Runs one mode, and prints each rank's counters.
fn report(world: &SimpleCommunicator, options: &Options) -> Result<Outcome> {
    let own = run(world, options)?;
    let (rank, rate, counters) =
        (world.rank(), own.mib_per_second(options), guarded_mpi::counters());
    println!("rank {rank}: {} gets at {rate:.0} MiB/s, {} torn; {counters}", own.gets, own.torn);

    let total = own.total(world);
    if rank == 0 {
        let (mode, size, Outcome { gets, torn, .. }) = (&options.mode, world.size(), total);
        println!("{mode} table on {size} rank(s): {gets} values checked, {torn} torn");
    }
    Ok(total)
}

/// Runs the same requests without the guard and with it. Returns how they went with it.
fn compare(world: &SimpleCommunicator, options: &Options) -> Result<Outcome> {
    let run_as = |mode: &str| run(world, &Options { mode: mode.into(), ..options.clone() });
    let unguarded = run_as("unguarded")?.total(world);
    let guarded = run_as("guarded")?.total(world);
    if world.rank() == 0 {
        let (size, kib) = (world.size(), options.value_kib);
        println!(
            "A table of {kib} KiB values on {size} rank(s). A put may overwrite a value while it is being sent."
        );
        println!("A value is torn if it arrives half old and half new.\n");
        for (name, outcome) in [("without the guard:", unguarded), ("with the guard:", guarded)] {
            let (Outcome { gets, torn, .. }, rate) = (outcome, outcome.mib_per_second(options));
            println!("  {name:18} {gets} values checked, {torn} torn, at {rate:.0} MiB/s");
        }
        if unguarded.torn == 0 {
            println!("\nBy luck, no put met a send. Try more ranks, or --keys 1 --put-percent 70.");
        }
    }
    Ok(guarded)
}

fn main() {
    guarded_mpi::run(|world| {
        let options = parse_options()?;
        let total = match &*options.mode {
            "compare" => compare(&world, &options)?,
            _ => report(&world, &options)?,
        };
        if total.torn > 0 && options.mode != "unguarded" {
            return Err("values were torn".into());
        }
        Ok(())
    });
}
