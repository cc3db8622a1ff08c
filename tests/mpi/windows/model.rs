//! Random programs without races, against a serial model. Every rank draws the whole program from the
//! same seed, applies all of it to the model, and runs its own share.
//!
//! `WINDOW_SEEDS=a..b` tries other seeds.

use fastrand::Rng;
use guarded_mpi::Ticket;
use guarded_mpi::window::Target;

use super::*;

type Model = Vec<Vec<u32>>;

/// Which elements of a target an operation names. A range is named as one.
#[derive(Debug, Clone)]
enum Elements {
    Range(std::ops::Range<usize>),
    Indices(Vec<usize>),
}

#[derive(Debug)]
struct Step {
    origin: Rank,
    target: Rank,
    elements: Elements,
    values: Vec<u32>,
    is_owned: bool,
}

impl Step {
    fn indices(&self) -> Vec<usize> {
        match &self.elements {
            Elements::Range(range) => range.clone().collect(),
            Elements::Indices(indices) => indices.clone(),
        }
    }

    fn read(&self, model: &Model) -> Vec<u32> {
        self.indices().into_iter().map(|index| model[self.target as usize][index]).collect()
    }

    fn apply(&self, model: &mut Model, combine: Combine<u32>) {
        for (index, value) in self.indices().into_iter().zip(&self.values) {
            let element = &mut model[self.target as usize][index];
            *element = combine(*element, *value);
        }
    }
}

/// Calls a method of a target with the step's part last but for `$rest`.
macro_rules! on_part {
    ($step:expr, $target:ident.$method:ident($local:expr $(, $rest:expr)*)) => {
        match &$step.elements {
            Elements::Range(range) => $target.$method($local, range.clone() $(, $rest)*),
            Elements::Indices(indices) => $target.$method($local, indices $(, $rest)*),
        }
    };
}

/// Steps whose elements are all apart.
fn draw(random: &mut Rng, model: &Model) -> Vec<Step> {
    let mut steps = Vec::new();
    for (target, elements) in (0..).zip(model) {
        let mut cuts: Vec<usize> =
            (0..random.usize(..5)).map(|_| random.usize(..=elements.len())).collect();
        cuts.extend([0, elements.len()]);
        cuts.sort();
        for range in cuts.windows(2).map(|pair| pair[0]..pair[1]) {
            let mut indices: Vec<usize> = range.clone().step_by(range.len() / 40 + 1).collect();
            random.shuffle(&mut indices);
            let elements =
                if random.bool() { Elements::Range(range) } else { Elements::Indices(indices) };
            let origin = random.usize(..model.len()) as Rank;
            let mut step =
                Step { origin, target, elements, values: Vec::new(), is_owned: random.bool() };
            step.values = step.indices().iter().map(|_| random.u32(..)).collect();
            steps.push(step);
        }
    }
    steps
}

/// The source is overwritten at once, and the handle is dropped.
fn put(target: &Target<'_, u32, Writing>, step: &Step) -> Outcome {
    let mut source = GuardedVec::from(&step.values[..]);
    if step.is_owned {
        drop(on_part!(step, target.put_owned(source))?);
    } else {
        on_part!(step, target.put(&source))?;
        source.fill(0);
    }
    Ok(())
}

/// Gets that have been started, with what each must bring.
#[derive(Default)]
struct Gets(Vec<(GuardedVec<u32>, Vec<u32>)>);

impl Gets {
    fn start(
        &mut self,
        expected: Vec<u32>,
        get: impl FnOnce(&mut GuardedVec<u32>) -> Result<Ticket, guarded_mpi::Error>,
    ) {
        let mut buffer = GuardedVec::zeroed(expected.len());
        get(&mut buffer).unwrap();
        self.0.push((buffer, expected));
    }
}

fn program(world: &SimpleCommunicator, seed: u64) -> Outcome {
    let (mut random, me) = (Rng::with_seed(seed), world.rank());
    let mut len = || [0, 1, 70, 2000, 40_000, 400_000][random.usize(..6)];
    let mut model: Model = (0..world.size()).map(|_| vec![0; len()]).collect();
    let mut window = open::<u32, Local>(GuardedVec::from(&model[me as usize][..]));
    for round in 0..8 {
        let (steps, mut gets) = (draw(&mut random, &model), Gets::default());
        let phase = random.u8(..5);
        window = match phase {
            0 => {
                for step in &steps {
                    step.apply(&mut model, |_, new| new);
                    let own =
                        step.indices().into_iter().zip(&step.values).filter(|_| step.target == me);
                    own.for_each(|(index, value)| window[index] = *value);
                }
                window.begin()?
            }
            1 => {
                let window = window.begin::<Reading>()?;
                for step in
                    steps.iter().chain(&draw(&mut random, &model)).filter(|it| it.origin == me)
                {
                    let target = window.at(step.target)?;
                    gets.start(step.read(&model), |buffer| on_part!(step, target.get(buffer)));
                }
                assert!(window[..] == model[me as usize]);
                window.begin()?
            }
            2 => {
                let window = window.begin::<Writing>()?;
                for step in &steps {
                    let (target, is_put, is_got) =
                        (window.at(step.target)?, random.bool(), random.bool());
                    if is_put {
                        step.apply(&mut model, |_, new| new);
                    }
                    if is_put && step.origin == me {
                        put(&target, step)?;
                    }
                    if is_got && step.origin == me {
                        target.flush()?;
                        gets.start(step.read(&model), |buffer| on_part!(step, target.get(buffer)));
                    }
                }
                window.begin()?
            }
            3 => {
                let window = window.begin::<Atomic>()?;
                let operators: [(_, Combine<u32>); 3] = [
                    (SystemOperation::sum(), u32::wrapping_add),
                    (SystemOperation::max(), u32::max),
                    (SystemOperation::bitwise_xor(), |a, b| a ^ b),
                ];
                let (operator, combine) = operators[random.usize(..3)];
                for step in steps.iter().chain(&draw(&mut random, &model)) {
                    step.apply(&mut model, combine);
                    let target = window.at(step.target)?;
                    if step.origin == me {
                        on_part!(step, target.accumulate(&step.values, operator))?;
                    }
                }
                window.begin()?
            }
            _ => {
                // Sums commute, so the order in which the ranks get the lock does not matter.
                let window = window.begin::<Locking>()?;
                for mut step in steps.into_iter().chain(draw(&mut random, &model)) {
                    step.apply(&mut model, u32::wrapping_add);
                    if (step.origin, step.target) == (me, me) {
                        let mut own = window.write()?;
                        step.indices()
                            .into_iter()
                            .zip(step.values)
                            .for_each(|(at, it)| own[at] = own[at].wrapping_add(it));
                    } else if step.origin == me {
                        let lock = window.lock_exclusive(step.target)?;
                        let old =
                            on_part!(step, lock.get_owned(GuardedVec::zeroed(step.values.len())))?
                                .wait()?;
                        step.values
                            .iter_mut()
                            .zip(old)
                            .for_each(|(value, old)| *value = value.wrapping_add(old));
                        put(&lock, &step)?;
                    }
                }
                window.begin()?
            }
        };
        assert!(
            gets.0.iter().all(|(got, expected)| got == expected),
            "a get of seed {seed}, round {round}"
        );
        assert!(
            window[..] == model[me as usize],
            "seed {seed}, round {round}, phase {phase}, {window:?}"
        );
    }
    if seed.is_multiple_of(2) {
        assert!(window.into_inner()? == model[me as usize]);
    }
    Ok(())
}

#[test]
fn random_programs_give_what_a_serial_model_does() {
    for (count, check) in [(1, "0"), (2, "0"), (3, "1"), (4, "0")] {
        ranks(count).set("CHECK", check).quiet().run(|world| {
            let seeds = std::env::var("WINDOW_SEEDS").unwrap_or("0..3".into());
            let (start, end) = seeds.split_once("..").ok_or("WINDOW_SEEDS is not a..b")?;
            let seeds = start.parse::<u64>()?..end.parse()?;
            both_ways(|_| {
                seeds.clone().try_for_each(|seed| program(world, 5 * seed + world.size() as u64))
            })
        });
    }
}
