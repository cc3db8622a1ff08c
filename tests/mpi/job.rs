//! Runs a test's body on real ranks, by starting this binary again under `mpiexec`.

use std::ffi::{OsStr, OsString};
use std::io::{Read, Seek};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Output, Stdio};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use guarded_mpi::mpi::{self, Threading, topology::SimpleCommunicator};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Set in a rank: which of the test's jobs it belongs to.
const JOB: &str = "GUARDED_TEST_JOB";
pub(crate) const FINISHED: &str = "<rank finished>";

pub(crate) type Outcome = Result<(), Box<dyn std::error::Error>>;

thread_local!(static JOBS_SO_FAR: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

enum Ending {
    Success,
    Failure,
    Code(i32),
    Signal(Signal),
}

pub(crate) struct Job {
    /// `None` runs one rank without a launcher, so that its signal can be seen.
    ranks: Option<usize>,
    environment: Vec<(OsString, OsString)>,
    threading: Option<Threading>,
    limit: Duration,
    ending: Ending,
    /// Text, and how often it must be printed (`None`: at least once).
    prints: Vec<(String, Option<usize>)>,
}

pub(crate) fn ranks(count: usize) -> Job {
    Job { ranks: Some(count), ..alone() }
}

pub(crate) fn alone() -> Job {
    let job = Job {
        ranks: None,
        environment: Vec::new(),
        threading: None,
        limit: Duration::from_secs(120),
        ending: Ending::Success,
        prints: Vec::new(),
    };
    // Long, so that a divert never hides a writer that was not released.
    job.set("PATIENCE", "600s")
}

/// Whether the MPI under test is Open MPI, and has this component of this framework.
pub(crate) fn open_mpi_has(framework: &str, component: &str) -> bool {
    // A rank exists only because its test has found the component.
    if std::env::var_os(JOB).is_some() {
        return true;
    }
    let entry = format!("MCA {framework}: {component} ");
    let lists_it = |info: Output| String::from_utf8_lossy(&info.stdout).contains(&entry);
    mpi::environment::library_version().is_ok_and(|name| name.contains("Open MPI"))
        && Command::new("ompi_info").output().is_ok_and(lists_it)
}

/// Whether the suite runs on Open MPI's `cm` layer, where plain C fails a few of its tests too.
pub(crate) fn is_on_cm() -> bool {
    std::env::var_os("OMPI_MCA_pml").is_some_and(|layer| layer == "cm")
}

/// Whether the MPI under test is Intel's, whatever name a test has given it.
pub(crate) fn is_on_intel() -> bool {
    static IS_INTEL: LazyLock<bool> = LazyLock::new(|| {
        let mut name = vec![0u8; mpi::ffi::MPI_MAX_LIBRARY_VERSION_STRING as usize];
        unsafe { mpi::ffi::PMPI_Get_library_version(name.as_mut_ptr().cast(), &mut 0) };
        name.starts_with(b"Intel")
    });
    *IS_INTEL
}

/// Builds a C program of `tests/mpi` with the MPI under test.
pub(crate) fn compile_c(source: &str) -> tempfile::TempPath {
    let program = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    let mut compiler = Command::new(std::env::var("MPICC").unwrap_or("mpicc".into()));
    compiler.arg(format!("{}/tests/mpi/{source}", env!("CARGO_MANIFEST_DIR")));
    assert!(compiler.arg("-o").arg(&program).status().unwrap().success());
    program
}

impl Job {
    /// Sets `GUARDED_MPI_<name>`.
    pub(crate) fn set(self, name: &str, value: &str) -> Self {
        self.env(format!("GUARDED_MPI_{name}"), value)
    }

    pub(crate) fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// For a job that is wrong on purpose, has a plain peer in a collective, or counts what the check
    /// adds to: threads, mappings or MPI calls.
    pub(crate) fn unchecked(self) -> Self {
        self.set("CHECK", "0")
    }

    /// Starts MPI through rsmpi, at this level.
    pub(crate) fn threading(self, level: Threading) -> Self {
        Self { threading: Some(level), ..self }
    }

    pub(crate) fn limit(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// For a test of a stall: a limit far above a right run's time, and far below the patience.
    pub(crate) fn promptly(self) -> Self {
        self.limit(Duration::from_secs(30))
    }

    pub(crate) fn fails(self) -> Self {
        Self { ending: Ending::Failure, ..self }
    }

    pub(crate) fn exits_with(self, code: i32) -> Self {
        Self { ending: Ending::Code(code), ..self }
    }

    pub(crate) fn dies_of(self, signal: Signal) -> Self {
        Self { ending: Ending::Signal(signal), ..self }
    }

    pub(crate) fn prints(mut self, text: impl Into<String>) -> Self {
        self.prints.push((text.into(), None));
        self
    }

    pub(crate) fn prints_times(mut self, text: &str, times: usize) -> Self {
        self.prints.push((text.into(), Some(times)));
        self
    }

    /// Expects no warning from the crate.
    pub(crate) fn quiet(self) -> Self {
        self.prints_times("guarded-mpi:", 0)
    }

    /// Runs `body`, a closure written in the test function, on every rank with MPI running.
    pub(crate) fn run<F: FnOnce(&SimpleCommunicator) -> Outcome>(self, body: F) {
        let threading = self.threading;
        self.enter::<F>(|| {
            let universe = match threading {
                Some(level) => mpi::initialize_with_threading(level).ok_or("MPI is running")?.0,
                None => guarded_mpi::initialize()?,
            };
            // A panic ends the job, where finalizing would wait for the other ranks.
            body(&universe.world()).unwrap();
            Ok(())
        });
    }

    /// As `run`, but `body` starts MPI itself.
    pub(crate) fn run_bare<F: FnOnce() -> Outcome>(self, body: F) {
        self.enter::<F>(body);
    }

    fn enter<F>(self, body: impl FnOnce() -> Outcome) {
        let index = JOBS_SO_FAR.replace(JOBS_SO_FAR.get() + 1).to_string();
        match std::env::var(JOB) {
            Ok(wanted) if wanted == index => {
                body().unwrap();
                println!("{FINISHED}");
                std::process::exit(0);
            }
            Ok(_) => {}
            Err(_) => {
                let (_, path) = std::any::type_name::<F>().split_once("::").unwrap();
                let test = path.split("::{{closure}}").next().unwrap();
                let finishers =
                    matches!(self.ending, Ending::Success).then_some(self.ranks.unwrap_or(1));
                let job = match finishers {
                    Some(count) => self.prints_times(FINISHED, count),
                    None => self.prints("running 1 test"),
                };
                job.env(JOB, index).program(
                    std::env::current_exe().unwrap(),
                    [test, "--exact", "--nocapture", "--include-ignored"],
                );
            }
        }
    }

    /// Runs a program on every rank, checks the expectations, and returns what it printed.
    pub(crate) fn program(
        self,
        program: impl AsRef<OsStr>,
        arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> String {
        let mut command = match self.ranks {
            Some(count) => {
                let mut command = launcher();
                command.arg("-n").arg(count.to_string()).arg(program);
                command
            }
            None => Command::new(program),
        };
        command.args(arguments);
        self.supervise(command)
    }

    pub(crate) fn supervise(self, mut command: Command) -> String {
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| name.to_string_lossy().starts_with("GUARDED_MPI_"))
            .filter(|(name, _)| name != "GUARDED_MPI_CHECK")
        {
            command.env_remove(name);
        }
        let local = include_str!("../local-mpi.env")
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.split_once('='));
        command
            .envs(local.filter(|(name, _)| std::env::var_os(name).is_none()))
            .envs(self.environment);
        let (status, output) = run_with_limit(command, self.limit);
        let status = status
            .unwrap_or_else(|| panic!("the job did not end within {:?}:\n{output}", self.limit));
        let as_expected = match self.ending {
            Ending::Success => status.success(),
            Ending::Failure => !status.success(),
            Ending::Code(code) => status.code() == Some(code),
            Ending::Signal(signal) => status.signal() == Some(signal as i32),
        };
        assert!(as_expected, "the job ended with {status}:\n{output}");
        for (text, times) in self.prints {
            let found = output.matches(&text).count();
            assert!(
                times.map_or(found > 0, |times| found == times),
                "{text:?} was printed {found} times:\n{output}"
            );
        }
        output
    }
}

/// `MPIEXEC`, which may have arguments, or `mpiexec`.
pub(crate) fn launcher() -> Command {
    static WORDS: LazyLock<Vec<String>> = LazyLock::new(|| {
        let mut words: Vec<String> = std::env::var("MPIEXEC")
            .unwrap_or("mpiexec".into())
            .split_whitespace()
            .map(String::from)
            .collect();
        let version = Command::new(&words[0]).arg("--version").output();
        let version = version.unwrap_or_else(|error| {
            panic!("cannot run {} ({error}): install MPI, or set MPIEXEC", words[0])
        });
        let version = String::from_utf8_lossy(&version.stdout);
        if version.contains("HYDRA") || version.contains("Intel") {
            words.extend(["-hosts", "127.0.0.1"].map(String::from));
        }
        words
    });
    let mut command = Command::new(&WORDS[0]);
    command.args(&WORDS[1..]);
    command
}

/// The status is `None` if time ran out.
fn run_with_limit(mut command: Command, limit: Duration) -> (Option<ExitStatus>, String) {
    // Ranks spin, so jobs that shared the cores would only slow each other down.
    static ONE_JOB_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_JOB_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0).unwrap();
    let mut log = tempfile::tempfile().unwrap();
    command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log.try_clone().unwrap());
    let mut child =
        command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let deadline = Instant::now() + limit;
    let mut status = None;
    while status.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
        status = child.try_wait().unwrap();
    }
    if status.is_none() {
        for process in family(child.id() as i32) {
            let _ = kill(Pid::from_raw(process), Signal::SIGKILL);
        }
    }
    child.wait().unwrap();
    let mut output = Vec::new();
    log.rewind().and_then(|()| log.read_to_end(&mut output)).unwrap();
    (status, String::from_utf8_lossy(&output).into_owned())
}

/// A process and its descendants. Ranks have process groups of their own.
fn family(root: i32) -> Vec<i32> {
    let parent_of = |entry: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(entry.path().join("stat")).ok()?;
        let parent: i32 = stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()?;
        Some((entry.file_name().to_str()?.parse::<i32>().ok()?, parent))
    };
    let processes: Vec<_> =
        std::fs::read_dir("/proc").unwrap().flatten().filter_map(parent_of).collect();
    let mut family = vec![root];
    let mut next = 0;
    while let Some(&ancestor) = family.get(next) {
        family.extend(
            processes.iter().filter(|(_, parent)| *parent == ancestor).map(|(process, _)| *process),
        );
        next += 1;
    }
    family
}
