//! The entry point: a test, its settings, and the ways to run it.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::{ControlFlow, RangeInclusive};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::choice::seed::Seed;
use crate::disk::faults::kinds::Faults;
use crate::disk::profile::Profile;
use crate::disk::settings::DiskSettings;
#[cfg(feature = "native")]
use crate::native::{self, rerun::NativeCall, search::SearchOutcome};
use crate::oracle::closures::{Aftermath, ClosureProgram, Run};
use crate::oracle::driver::SubjectProgram;
use crate::oracle::process::CLOSE_STEP;
use crate::oracle::program::Program;
use crate::oracle::subject::{Result, Subject};
use crate::report::audit::Audit;
use crate::report::outcome::Report;
use crate::report::shard::Shard;
use crate::search::plan::test_plan::{SearchScope, TestPlan};
use crate::search::replay::file::Replay;
use crate::search::run::seeds::Progress;
use crate::search::run::seeds::SearchRun;

/// How many seeds a test runs unless told otherwise.
const SEEDS: u64 = 1000;
pub(crate) const ROUNDS: RangeInclusive<u32> = 1..=100;
pub(crate) const JOBS: RangeInclusive<usize> = 1..=1024;

/// Refuses a setting that is out of range.
#[track_caller]
pub(crate) fn within<T: PartialOrd + Debug>(name: &str, value: T, range: &RangeInclusive<T>) -> T {
    assert!(range.contains(&value), "`{name}` must be in {range:?}, and is {value:?}");
    value
}

/// A crash test and its settings.
///
/// Make one from [two closures](Self::new) or from a [`Subject`](Self::subject). In `cargo test`,
/// finish with [`assert`](Self::assert); elsewhere, with [`run`](Self::run).
///
/// ```
/// use wreckon_sim::{CrashTest, Verdict};
///
/// let report = CrashTest::new(
///     |run| {
///         run.fs().write("greeting", "hello")?; // Never synced.
///         run.ack(());
///         Ok(())
///     },
///     |after| {
///         assert!(after.acked().is_empty() || after.fs().read("greeting")? == b"hello");
///         Ok(())
///     },
/// )
/// .run();
/// assert_eq!(report.verdict, Verdict::Violation);
/// assert_eq!(report.violations[0].missing_syncs.len(), 2, "the file, and its directory");
/// ```
#[derive(Clone, Debug)]
#[must_use = "a test does nothing until it is run"]
pub struct CrashTest {
    pub(crate) plan: TestPlan,
    pub(crate) scope: SearchScope,
    /// Whether the user chose the name.
    pub(crate) named: bool,
    rounds: Option<u32>,
    #[cfg(feature = "native")]
    native: Option<NativeCall>,
}

impl CrashTest {
    pub(crate) fn of(name: &str, program: Arc<dyn Program>) -> Self {
        let separate = program.has_separate_check();
        let plan = TestPlan {
            name: name.to_owned(),
            faults: program.faults(),
            disk: DiskSettings::new(),
            rounds: if separate { 1 } else { 3 },
            steps: 16,
            images: if separate { 8 } else { 3 },
            images_stretch: true,
            sync_overrides: Arc::default(),
            timeout: Duration::from_secs(30),
            program,
        };
        let scope = SearchScope {
            first: Seed(0),
            seeds: None,
            shard: Shard::WHOLE,
            time: None,
            jobs: None,
            exhaustive: false,
            states_max: 1_000_000,
            keep_going: false,
            accepted: BTreeSet::new(),
            shrinks: true,
            save_to: None,
        };
        Self {
            plan,
            scope,
            named: false,
            rounds: None,
            #[cfg(feature = "native")]
            native: None,
        }
    }

    /// A test of two closures, under [`Faults::CRASHES`].
    ///
    /// The `workload` starts on an empty disk, and calls [`Run::ack`] whenever the code under test
    /// says that something is safe. The `check` gets a crashed disk and what was acknowledged
    /// before the crash, and fails with an error or a panic if the two do not agree. The workload
    /// may return an error once a fault has struck it.
    pub fn new<T: Clone + Debug + Send + 'static>(
        workload: impl Fn(&Run<T>) -> Result + Send + Sync + 'static,
        check: impl Fn(&Aftermath<T>) -> Result + Send + Sync + 'static,
    ) -> Self {
        let (workload, check) = (Arc::new(workload), Arc::new(check));
        Self::of(
            "test",
            Arc::new(ClosureProgram {
                workload,
                check,
                launch: |process, body| body(process.fs()),
            }),
        )
    }

    /// As [`new`](Self::new), for closures that start [`threads`](crate::threads).
    #[cfg(feature = "threads")]
    pub fn threaded<T: Clone + Debug + Send + 'static>(
        workload: impl Fn(&Run<T>) -> Result + Send + Sync + 'static,
        check: impl Fn(&Aftermath<T>) -> Result + Send + Sync + 'static,
    ) -> Self {
        let (workload, check) = (Arc::new(workload), Arc::new(check));
        Self::of(
            "test",
            Arc::new(ClosureProgram { workload, check, launch: crate::oracle::threads::launch }),
        )
    }

    /// A test of a store against its model, under the faults that it claims to survive.
    pub fn subject<S: Subject>(subject: S) -> Self {
        let path = std::any::type_name::<S>().split('<').next().unwrap_or_default();
        Self::of(path.rsplit("::").next().unwrap_or(path), Arc::new(SubjectProgram(subject)))
    }

    /// Runs the code under test as it is: on `std::fs`, with its own threads, clocks and libraries.
    ///
    /// Each process of a history is then a real one, whose current directory is the disk. The
    /// [`Fs`](crate::vfs::Fs) that the test is handed is real files there too. Threads run one at a
    /// time in an order that the seed decides, and time is simulated. All other settings work as
    /// they do in process.
    ///
    /// ```no_run
    /// use std::fs;
    /// use wreckon_sim::CrashTest;
    ///
    /// CrashTest::new(
    ///     |run| Ok(fs::write("config", "new").map(|()| run.ack(()))?),
    ///     |after| Ok(assert!(after.acked().is_empty() || fs::read("config")? == b"new")),
    /// )
    /// .native()
    /// .assert();
    /// ```
    ///
    /// The test's binary is started a second time, and runs the test function again up to this
    /// call. So call it on the thread of a `#[test]` or on the main thread, and let the code before
    /// it do the same each time. Start threads and runtimes inside the workload or the store.
    ///
    /// It needs x86-64 Linux with glibc and its allocator, and the right to use ptrace. Without
    /// them the verdict is inconclusive, and the reason says what to do.
    #[cfg(feature = "native")]
    #[track_caller]
    pub fn native(mut self) -> Self {
        self.native = Some(native::search::begin(&self.plan.program));
        self
    }

    /// Names the test in reports and replay files.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        (self.plan.name, self.named) = (name.into(), true);
        self
    }

    /// The test's name.
    #[must_use]
    pub fn name(&self) -> &str {
        &self.plan.name
    }

    /// The kinds of fault to inject, in place of the default ones: to add one, write
    /// `Faults::CRASHES | Fault::Fsync`. Each seed turns on some of them.
    pub fn faults(mut self, faults: impl Into<Faults>) -> Self {
        self.plan.faults = faults.into();
        self
    }

    /// The kind of disk, its profile included.
    pub fn disk(mut self, settings: DiskSettings) -> Self {
        self.plan.disk = settings;
        self
    }

    /// The file system to imitate: `posix` by default.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.plan.disk = self.plan.disk.profile(profile);
        self
    }

    /// The most rounds of workload in one history, from 1 to 100, each on the crash image of the
    /// one before. By default 3 for a subject, and 1 for closures or in an exhaustive search.
    ///
    /// # Panics
    ///
    /// Outside that range.
    #[track_caller]
    pub fn rounds(mut self, rounds: u32) -> Self {
        self.rounds = Some(within("rounds", rounds, &ROUNDS));
        self
    }

    /// The most operations that a subject does in one round: 16 by default.
    ///
    /// # Panics
    ///
    /// From 1,000,000 on.
    #[track_caller]
    pub fn steps(mut self, steps: u32) -> Self {
        self.plan.steps = within("steps", steps, &(0..=CLOSE_STEP - 1));
        self
    }

    /// How many crash images are taken from each round: by default 3 for a subject, each of which
    /// is crashed again, and 8 for closures. A long round gets more by default.
    ///
    /// # Panics
    ///
    /// On 0.
    #[track_caller]
    pub fn images(mut self, images: u32) -> Self {
        self.plan.images = within("images", images, &(1..=u32::MAX));
        self.plan.images_stretch = false;
        self
    }

    /// The first seed: 0 by default.
    pub fn first_seed(mut self, seed: impl Into<Seed>) -> Self {
        self.scope.first = seed.into();
        self
    }

    /// How many seeds to run. By default 1,000; 1 in an exhaustive search; and with a
    /// [`time`](Self::time), as many as fit.
    pub fn seeds(mut self, seeds: u64) -> Self {
        self.scope.seeds = Some(seeds);
        self
    }

    /// Stops after this long. How far that gets depends on the machine, so CI should count seeds.
    pub fn time(mut self, time: Duration) -> Self {
        self.scope.time = Some(time);
        self
    }

    /// Runs only one part of the seeds. See [`Report::merge`].
    pub fn shard(mut self, shard: Shard) -> Self {
        self.scope.shard = shard;
        self
    }

    /// How many threads run seeds: by default one for each core. The report does not depend on it.
    ///
    /// # Panics
    ///
    /// On 0, or more than 1,024.
    #[track_caller]
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.scope.jobs = Some(within("jobs", jobs, &JOBS));
        self
    }

    /// Checks every crash point and every distinct crash image of each seed's workload, not a
    /// sample. Equal images with the same acknowledgements before them are checked once.
    pub fn exhaustive(mut self) -> Self {
        self.scope.exhaustive = true;
        self
    }

    /// Where an exhaustive search of one seed gives up, inconclusive: 1,000,000 by default.
    pub fn max_states(mut self, states: u64) -> Self {
        self.scope.states_max = states;
        self
    }

    /// Goes on after a violation, and reports one for each distinct cause, up to 100.
    pub fn keep_going(mut self) -> Self {
        self.scope.keep_going = true;
        self
    }

    /// Counts the violation with this [`id`](crate::Violation::id) without failing on it, so that a
    /// known bug does not hide the others. Call it once for each. An id that the search does not
    /// meet gets a warning.
    pub fn accept(mut self, id: impl Into<String>) -> Self {
        self.scope.accept(&id.into());
        self
    }

    /// Reports a failure as it was found, with no shrinking and no experiments.
    pub fn unshrunk(mut self) -> Self {
        self.scope.shrinks = false;
        self
    }

    /// Writes a replay file into `dir` for each distinct violation, as soon as it is found.
    pub fn save_to(mut self, dir: impl Into<PathBuf>) -> Self {
        self.scope.save_to = Some(dir.into());
        self
    }

    /// How long the code under test may go without calling the disk or returning before it counts
    /// as hung: 30 seconds by default. Its thread is then left behind.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.plan.timeout = timeout;
        self
    }

    /// The plan and the scope, with the defaults that depend on other settings filled in.
    pub(crate) fn settled(&self) -> (TestPlan, SearchScope) {
        let (mut plan, mut scope) = (self.plan.clone(), self.scope.clone());
        plan.rounds = self.rounds.unwrap_or(if scope.exhaustive { 1 } else { plan.rounds });
        let default =
            if scope.exhaustive { Some(1) } else { scope.time.is_none().then_some(SEEDS) };
        scope.seeds = scope.seeds.or(default);
        (plan, scope)
    }

    /// Calls `search` with this test or, if that is native, with one that supervises real processes.
    #[cfg(feature = "native")]
    pub(crate) fn searching<R: SearchOutcome>(&self, search: impl FnOnce(&Self) -> R) -> R {
        let search = |plan| search(&Self { plan, native: None, ..self.clone() });
        native::search::run(self.native.as_ref(), &self.plan, search)
    }

    #[cfg(not(feature = "native"))]
    pub(crate) fn searching<R>(&self, search: impl FnOnce(&Self) -> R) -> R {
        search(self)
    }

    /// Makes a control run with no faults, and then searches until the first violation.
    pub fn run(&self) -> Report {
        self.run_with(|_| ControlFlow::Continue(()))
    }

    /// As [`run`](Self::run), telling `observer` of the progress many times a second. If it breaks,
    /// the search stops and is at best inconclusive.
    pub fn run_with(&self, mut observer: impl FnMut(Progress<'_>) -> ControlFlow<()>) -> Report {
        self.searching(|test| {
            let (plan, scope) = test.settled();
            let mut search_run = SearchRun::new(&plan, &scope);
            search_run.search(false, &mut observer);
            search_run.report()
        })
    }

    /// Runs a saved failure, on the disk and under the faults that it was saved with. If it no
    /// longer fails because the code now makes other calls, the verdict is inconclusive and the
    /// reason starts with "diverged".
    pub fn replay(&self, replay: &Replay) -> Report {
        self.searching(|test| {
            let (mut plan, mut scope) = test.settled();
            let DiskSettings { write_limit, call_limit, .. } = plan.disk;
            plan.disk = DiskSettings { write_limit, call_limit, ..replay.disk };
            (plan.faults, scope.first, scope.seeds) = (replay.faults, replay.seed(), Some(1));
            (scope.exhaustive, scope.shard) = (false, Shard::WHOLE);
            let mut search_run = SearchRun::new(&plan, &scope);
            search_run.replay(replay);
            search_run.report()
        })
    }

    /// Runs the one history that `bytes` decide. Any bytes will do, so a fuzzer or a property-test
    /// strategy can steer operations and faults together.
    ///
    /// # Panics
    ///
    /// If that history breaks an invariant, with the shrunk failure as the message.
    #[track_caller]
    pub fn fuzz(&self, bytes: &[u8]) {
        let report = self.run_bytes(bytes);
        if !report.violations.is_empty() {
            report.assert();
        }
    }

    /// As [`fuzz`](Self::fuzz), giving the report. Bytes that crash nothing are inconclusive.
    pub fn run_bytes(&self, bytes: &[u8]) -> Report {
        let search = |test: &Self| {
            let (plan, scope) = test.settled();
            let scope = SearchScope { seeds: Some(1), exhaustive: false, ..scope };
            let mut search_run = SearchRun::new(&plan, &scope);
            search_run.fuzz(bytes);
            search_run.report()
        };
        // A fuzzer calls this without end, so in process it stays out of the journal of searches.
        #[cfg(feature = "native")]
        if self.native.is_some() {
            return self.searching(search);
        }
        search(self)
    }

    /// Turns each sync call site in turn into a no-op, and searches again. A site whose loss
    /// nobody notices is a needless sync or a blind test.
    pub fn audit(&self) -> Audit {
        self.audit_with(|_| ControlFlow::Continue(()))
    }

    /// As [`audit`](Self::audit), telling `observer` of the progress of each search.
    pub fn audit_with(&self, mut observer: impl FnMut(Progress<'_>) -> ControlFlow<()>) -> Audit {
        self.searching(|test| {
            let (plan, scope) = test.settled();
            crate::search::run::audit::audit(&plan, &scope, &mut observer)
        })
    }
}
