//! Starts a program that keeps running, waits until it is ready, and ends it.

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketFlags, SocketType};

use super::process::failure::{
    CommandFailure, CommandRole, NOT_FOUND_STATUS, describe_ending, quoted,
};
use super::process::launch::Launch;
use super::process::output::OutputPipe;
use super::process::shell::{CommandShell, UntracedCommand};
use super::process::workspace::Workspace;
use super::tracer::control::TraceControl;
use super::tracer::leftovers::unrecorded_filter;
use super::tracer::ptrace_loop::{TraceJob, trace};
use crate::supervisor::locks::lock;

/// Ports are taken from here, below those that Linux gives to the clients' ends of connections.
const PORTS: Range<u16> = 10_000..32_000;
/// How many neighbouring ports a server gets, since some listen on more than one.
const PORTS_EACH: u16 = 4;
/// The pause after a server was found not to be ready is this part of the time waited so far.
const PAUSE_DIVISOR: u32 = 6;
const PAUSES: Range<Duration> = Duration::from_millis(2)..Duration::from_millis(250);

/// The first ports of the servers that this process is running.
static IN_USE: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// How a server is started, and how it is known to be ready.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ServerCommands<'a> {
    pub(crate) start: &'a str,
    /// `None` if it is ready once it accepts a connection on its port.
    pub(crate) ready: Option<&'a str>,
}

/// The first of some free ports. No other server of ours gets them until this is dropped.
#[derive(Debug)]
struct Port(u16);

impl Port {
    fn reserve() -> io::Result<Self> {
        // Servers leave files that are named after their port, so the same few are used again.
        static PASSED_OVER: AtomicU32 = AtomicU32::new(0);
        // Without `SO_REUSEADDR`, so that a server which does not set it can have the port too.
        let is_free = |port| {
            let socket = rustix::net::socket_with(
                AddressFamily::INET,
                SocketType::STREAM,
                SocketFlags::CLOEXEC,
                None,
            );
            socket
                .and_then(|it| rustix::net::bind(it, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, port)))
                .is_ok()
        };
        let firsts: Vec<_> = PORTS.step_by(PORTS_EACH.into()).collect();
        // Searches that run at the same time start far apart.
        let start =
            std::process::id().wrapping_mul(997).wrapping_add(PASSED_OVER.load(Ordering::Relaxed));
        let mut in_use = lock(&IN_USE);
        for &first in firsts.iter().cycle().skip(start as usize % firsts.len()).take(firsts.len()) {
            if in_use.contains(&first) {
                continue;
            }
            if (first..first + PORTS_EACH).all(is_free) {
                in_use.insert(first);
                return Ok(Self(first));
            }
            PASSED_OVER.fetch_add(1, Ordering::Relaxed);
        }
        Err(io::Error::other("there is no free port for the server"))
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        lock(&IN_USE).remove(&self.0);
    }
}

/// One instance of a server.
#[derive(Debug)]
pub(crate) struct Server<'a> {
    commands: ServerCommands<'a>,
    pub(crate) log: OutputPipe,
    port: Port,
}

impl<'a> Server<'a> {
    /// Gives the workspace's commands a port, and prepares to start the server.
    pub(crate) fn new(
        commands: ServerCommands<'a>,
        workspace: &mut Workspace<'_>,
    ) -> io::Result<(Self, Launch)> {
        let (port, (log, stdout)) = (Port::reserve()?, OutputPipe::end_only()?);
        workspace.variables.insert("WRECKON_PORT".into(), port.0.to_string().into());
        let command = workspace.traced_command(commands.start);
        Ok((Self { commands, log, port }, Launch { command, stderr: stdout.try_clone()?, stdout }))
    }

    fn failure(&self, how: String, hung: bool) -> CommandFailure {
        CommandFailure {
            role: CommandRole::Server,
            how,
            hung,
            output: String::new(),
            server_output: self.log.shown(),
        }
    }

    /// How the server has failed, if it has. One that exits with 0 may have left a daemon running.
    pub(crate) fn crash(&self, control: &TraceControl) -> Option<CommandFailure> {
        let status = control.status().server?.status.filter(|status| !status.success())?;
        Some(self.failure(describe_ending(status), false))
    }

    /// How the server has ended, if it has, while no client has been let run.
    fn early_ending(&self, control: &TraceControl) -> Option<CommandFailure> {
        let status = control.status();
        let is_gone = status.finished || status.alive.len() <= usize::from(status.run.is_some());
        let ending = status.server?.status.filter(|status| is_gone || !status.success())?;
        Some(self.failure(describe_ending(ending) + " before it was ready", false))
    }

    /// Why the server is not ready yet, to complete a sentence. `None` if it is.
    fn why_not_ready(
        &self,
        shell: &CommandShell,
        workspace: &Workspace<'_>,
    ) -> io::Result<Option<String>> {
        let Some(script) = self.commands.ready else {
            let address = SocketAddrV4::new(Ipv4Addr::LOCALHOST, self.port.0).into();
            return Ok(TcpStream::connect_timeout(&address, PAUSES.end).err().map(|_| {
                "nothing listens on $WRECKON_PORT. Tell the server to use that port, or give a --ready command".to_owned()
            }));
        };
        let ready =
            UntracedCommand { role: CommandRole::Ready, script, server_log: Some(&self.log) };
        let failure = shell.run(workspace, ready)?;
        Ok(failure.map(|it| format!("--ready {}{}", it.how, quoted(&it.output))))
    }

    /// Waits until the server is ready, and tells how it failed if it never is.
    pub(crate) fn wait_until_ready(
        &self,
        shell: &CommandShell,
        workspace: &Workspace<'_>,
        control: &TraceControl,
    ) -> io::Result<Option<CommandFailure>> {
        let began = Instant::now();
        loop {
            let pause = (began.elapsed() / PAUSE_DIVISOR).clamp(PAUSES.start, PAUSES.end);
            let has_ended = || control.status().finished || self.early_ending(control).is_some();
            if shell.wait_for(pause, &[&self.log], None, has_ended) {
                return self
                    .early_ending(control)
                    .map(Some)
                    .ok_or_else(|| io::Error::other("lost sight of --server"));
            }
            shell.ensure_not_stopped()?;
            let Some(reason) = self.why_not_ready(shell, workspace)? else { return Ok(None) };
            let is_hopeless =
                reason.starts_with(&format!("--ready exited with status {NOT_FOUND_STATUS}"));
            if is_hopeless {
                return Ok(Some(
                    self.failure(format!("cannot be asked whether it is ready: {reason}"), false),
                ));
            } else if began.elapsed() >= shell.timeout {
                let how =
                    format!("was not ready within {:?}, the time-out: {reason}", shell.timeout);
                return Ok(Some(self.failure(how, true)));
            }
        }
    }
}

/// Runs `client` while a server is up in `workspace`, and gives its result with the server's log.
/// The server is traced only so that all of it can be ended, whatever it has forked.
pub(crate) fn with_server<T>(
    commands: ServerCommands<'_>,
    shell: &CommandShell,
    workspace: &mut Workspace<'_>,
    client: impl FnOnce(&Workspace<'_>, &OutputPipe) -> io::Result<T>,
) -> io::Result<Result<(T, String), CommandFailure>> {
    let (server, launch) = Server::new(commands, workspace)?;
    let job = TraceJob { server: Some(launch), run: None, filter: unrecorded_filter()? };
    trace(job, None, |control| {
        if let Some(failure) = server.wait_until_ready(shell, workspace, control)? {
            return Ok(Err(failure));
        }
        let result = client(workspace, &server.log)?;
        Ok(server.crash(control).map_or_else(|| Ok((result, server.log.shown())), Err))
    })
}
