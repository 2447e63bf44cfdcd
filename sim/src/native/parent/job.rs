//! What one thread of a search has: a directory, a core and a first fork server.
//!
//! A process can be traced only by one thread, so all this is kept in that thread.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use super::fork_server::ForkServer;
use super::pinning::PinnedCore;
use super::session::Session;
use crate::disk::model::state::DiskState;
use crate::native::mailbox::MailboxPage;

use crate::lockstep::threads::ids::ProcessId;
use crate::lockstep::threads::traced::Thread;
use crate::supervisor::image::ImageDir;
use crate::supervisor::stack::StackReader;

thread_local! {
    static JOB: RefCell<Option<Job>> = const { RefCell::new(None) };
    /// What this thread's processes have cost since it was last asked, counted in events.
    static EFFORT: Cell<u64> = const { Cell::new(0) };
}

/// Tells the session when a job has gone.
#[derive(Debug)]
struct Membership(Arc<Session>);

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.end_job();
    }
}

/// The fields are dropped in order: the process, then its directory, and the membership last.
#[derive(Debug)]
pub(super) struct Job {
    first_server: ForkServer,
    /// The process that finished last, which may still hold locks on the directory's files.
    last_finished: Weak<ForkServer>,
    pub(super) image: ImageDir,
    pub(super) mailbox: MailboxPage,

    /// All the processes have the same addresses, so they share what is known about their stacks.
    pub(crate) stacks: Rc<RefCell<StackReader>>,
    _core: Option<PinnedCore>,
    membership: Membership,
}

impl Job {
    fn start(session: &Arc<Session>) -> io::Result<Self> {
        let begun = session.begin_job();
        let membership = Membership(session.clone());
        let job = begun?;
        let first_server = ForkServer::first(&job, &session.addresses)?;
        let mailbox = MailboxPage::new()?;
        mailbox.share(&job.disk)?;
        Ok(Self {
            mailbox,

            _core: PinnedCore::with(first_server.thread_id()),
            first_server,
            last_finished: Weak::new(),
            image: ImageDir::new(job.disk),
            stacks: Rc::default(),
            membership,
        })
    }

    pub(crate) fn session(&self) -> &Arc<Session> {
        &self.membership.0
    }

    /// Makes the directory show `state`, and gets a new process from `server` or else the first.
    pub(crate) fn fork(
        &mut self,
        server: Option<&ForkServer>,
        state: &DiskState,
    ) -> io::Result<(Thread, ProcessId)> {
        if let Some(last) = std::mem::take(&mut self.last_finished).upgrade() {
            last.settle()?;
        }
        self.image.show(state)?;
        server.unwrap_or(&self.first_server).fork()
    }

    /// Keeps a process that has finished, for those that follow it to be forked from.
    pub(super) fn keep(&mut self, server: ForkServer) -> Rc<ForkServer> {
        let server = Rc::new(server);
        self.last_finished = Rc::downgrade(&server);
        server
    }
}

/// Does `work` with this thread's job in `session`, which is started if there is none.
pub(super) fn with_job<T>(
    session: &Arc<Session>,
    work: impl FnOnce(&mut Job) -> io::Result<T>,
) -> io::Result<T> {
    let job = JOB.take().filter(|job| Arc::ptr_eq(job.session(), session));
    let mut job = job.map_or_else(|| Job::start(session), Ok)?;
    let result = work(&mut job);
    JOB.set(Some(job));
    result
}

/// Ends this thread's job, if it has one. That of a search's own thread ends with the thread.
pub(in crate::native) fn end_job() {
    drop(JOB.take());
}

pub(super) fn add_effort(events: u64) {
    EFFORT.set(EFFORT.get().saturating_add(events));
}

pub(super) fn take_effort() -> u64 {
    EFFORT.take()
}
