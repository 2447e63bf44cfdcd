//! Gives each command a directory of its own, and gives them all the same path for it.
//!
//! A crash does not move a directory, and programs do record its absolute path. So that path is
//! one real directory, in which commands run one at a time. For checks to run side by side, each
//! gets a directory in memory, and a mount namespace in which that one stands at the same path.
//!
//! ```text
//!  /tmp/wreckon-A/main/{disk,acked}          traced runs, and commands that must run alone
//!  /dev/shm/wreckon-B/0/{disk,acked} ──┐
//!  /dev/shm/wreckon-B/1/{disk,acked} ──┴──► each seen at /tmp/wreckon-A/main by its own command
//! ```

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::{env, fs, io};

use super::input::CommandInput;
use super::launch::{MountView, ShellCommand};
use crate::supervisor::image::ImageDir;
use crate::supervisor::locks::lock;
use crate::supervisor::scratch::{ScratchDir, remove_all};

/// Whether other commands may run at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Company {
    Alone,
    Allowed,
}

/// A real directory for commands to run in, and their file of acknowledgements beside it.
#[derive(Debug)]
struct Slot {
    image: ImageDir,
    acked: PathBuf,
    view: Option<Arc<MountView>>,
}

impl Slot {
    fn new(dir: &Path) -> io::Result<Self> {
        fs::create_dir(dir)?;
        fs::set_permissions(dir, fs::Permissions::from_mode(0o755))?;
        Ok(Self { image: ImageDir::new(dir.join("disk")), acked: dir.join("acked"), view: None })
    }
}

/// The directories of one search. They are removed when this is dropped.
#[derive(Debug)]
pub(crate) struct Workspaces {
    main: Mutex<Option<Slot>>,
    idle: Mutex<Vec<Slot>>,
    slots_made: AtomicUsize,
    /// Written by a command that runs alone, and read by the others.
    turn: RwLock<()>,
    /// Whether commands may run side by side.
    parallel: AtomicBool,
    origin: PathBuf,
    on_disk: ScratchDir,
    in_memory: ScratchDir,
}

impl Workspaces {
    /// With the scratch directory at `former` if that is given and free, as a replay needs it.
    pub(crate) fn new(former: Option<&Path>) -> io::Result<Self> {
        let on_disk = former.and_then(ScratchDir::again).map_or_else(ScratchDir::on_disk, Ok)?;
        // Root's commands may become another user, as servers do.
        let mode = if rustix::process::geteuid().is_root() { 0o755 } else { 0o700 };
        fs::set_permissions(on_disk.path(), fs::Permissions::from_mode(mode))?;
        Ok(Self {
            main: Mutex::new(Some(Slot::new(&on_disk.path().join("main"))?)),
            idle: Mutex::default(),
            slots_made: AtomicUsize::new(0),
            turn: RwLock::default(),
            parallel: AtomicBool::new(true),
            origin: env::current_dir().unwrap_or_default(),
            on_disk,
            in_memory: ScratchDir::new()?,
        })
    }

    /// The scratch directory that the commands' paths begin with.
    pub(crate) fn scratch(&self) -> &Path {
        self.on_disk.path()
    }

    /// Removes the directories now, without waiting for the last thread that refers to them.
    pub(crate) fn remove(&self) {
        let _ = (remove_all(self.on_disk.path()), remove_all(self.in_memory.path()));
    }

    /// From now on, every command runs alone.
    pub(crate) fn stop_running_in_parallel(&self) {
        self.parallel.store(false, Ordering::Relaxed);
    }

    pub(crate) fn runs_in_parallel(&self) -> bool {
        self.parallel.load(Ordering::Relaxed)
    }

    /// A slot with a mount namespace, unless those are not allowed.
    fn private_slot(&self) -> Option<Slot> {
        if let Some(slot) = lock(&self.idle).pop() {
            return Some(slot);
        }
        let make = || {
            let dir = self
                .in_memory
                .path()
                .join(self.slots_made.fetch_add(1, Ordering::Relaxed).to_string());
            let slot = Slot::new(&dir)?;
            let view = MountView::new(&dir, &self.scratch().join("main"))?;
            Ok::<_, io::Error>(Slot { view: Some(Arc::new(view)), ..slot })
        };
        make().inspect_err(|_| self.stop_running_in_parallel()).ok()
    }

    /// Waits for a workspace, and fills it with `input`.
    pub(crate) fn prepare(
        &self,
        input: &CommandInput,
        company: Company,
    ) -> io::Result<Workspace<'_>> {
        let shared = (company == Company::Allowed && self.runs_in_parallel()).then(|| {
            let turn = self.turn.read().unwrap_or_else(PoisonError::into_inner);
            Some((Some(self.private_slot()?), Turn::Shared { _lock: turn }))
        });
        let (slot, turn) = shared.flatten().unwrap_or_else(|| {
            let turn = self.turn.write().unwrap_or_else(PoisonError::into_inner);
            (lock(&self.main).take(), Turn::Alone { _lock: turn })
        });
        let main = self.scratch().join("main");
        let faults = if input.faults.is_empty() { String::new() } else { input.faults.to_string() };
        let variables: [(&str, OsString); 5] = [
            ("PWD", main.join("disk").into()),
            ("WRECKON_ACKED", main.join("acked").into()),
            ("WRECKON_ROUND", input.round.to_string().into()),
            ("WRECKON_FAULTS", faults.into()),
            ("WRECKON_ORIGIN", self.origin.clone().into()),
        ];
        let variables = variables.into_iter().map(|(name, value)| (name.into(), value)).collect();
        let mut workspace = Workspace { home: self, slot, turn, dir: main.join("disk"), variables };
        let slot = workspace.slot_mut();
        // The last command may have replaced the file by anything.
        remove_all(&slot.acked)?;
        fs::write(&slot.acked, input.acked.bytes())?;
        slot.image.show(&input.state)?;
        Ok(workspace)
    }
}

#[derive(Debug)]
enum Turn<'a> {
    Alone { _lock: RwLockWriteGuard<'a, ()> },
    Shared { _lock: RwLockReadGuard<'a, ()> },
}

/// A directory that is ready for commands. It is given back when this is dropped.
#[derive(Debug)]
pub(crate) struct Workspace<'a> {
    home: &'a Workspaces,
    /// `None` only during `drop`.
    slot: Option<Slot>,
    turn: Turn<'a>,
    /// The directory as commands see it.
    dir: PathBuf,
    pub(crate) variables: BTreeMap<OsString, OsString>,
}

impl Workspace<'_> {
    fn slot(&self) -> &Slot {
        self.slot.as_ref().expect("a workspace has its slot until it is dropped")
    }

    fn slot_mut(&mut self) -> &mut Slot {
        self.slot.as_mut().expect("a workspace has its slot until it is dropped")
    }

    pub(crate) fn image(&mut self) -> &mut ImageDir {
        &mut self.slot_mut().image
    }

    /// The directory as this process sees it.
    pub(crate) fn real_dir(&self) -> &Path {
        self.slot().image.path()
    }

    pub(crate) fn command(&self, script: &str) -> ShellCommand {
        let (dir, variables, view) =
            (self.dir.clone(), self.variables.clone(), self.slot().view.clone());
        ShellCommand { script: script.to_owned(), dir, variables, view }
    }

    /// A command that is to be traced.
    pub(crate) fn traced_command(&self, script: &str) -> ShellCommand {
        // LeakSanitizer stops its own threads by ptrace, and fails the program if it cannot.
        let mut options = env::var_os("LSAN_OPTIONS").unwrap_or_default();
        options.push(":detect_leaks=0");
        let mut command = self.command(script);
        command.variables.insert("LSAN_OPTIONS".into(), options);
        command
    }
}

impl Drop for Workspace<'_> {
    fn drop(&mut self) {
        match self.turn {
            Turn::Alone { .. } => *lock(&self.home.main) = self.slot.take(),
            Turn::Shared { .. } => lock(&self.home.idle).extend(self.slot.take()),
        }
    }
}
