//! The threads of a run, and who each is when it makes a call.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::supervisor::arch::{Registers, call_name};
use crate::supervisor::files::steps::Caller;
use crate::supervisor::stack::StackReader;
use crate::supervisor::tracee::Tracee;

#[derive(Debug)]
struct Thread {
    process: Tracee,
    /// Its number in the recording, once it has one.
    number: Option<u32>,
    /// Its program's name with that of a system call, by the number of the call.
    labels: HashMap<i64, Arc<str>>,
}

#[derive(Debug, Default)]
pub(crate) struct Threads {
    known: BTreeMap<Tracee, Thread>,
    numbered: u32,
    stacks: StackReader,
}

impl Threads {
    fn thread(threads: &mut BTreeMap<Tracee, Thread>, tracee: Tracee) -> &mut Thread {
        let new = || Thread { process: tracee.process(), number: None, labels: HashMap::new() };
        threads.entry(tracee).or_insert_with(new)
    }

    pub(crate) fn knows(&self, tracee: Tracee) -> bool {
        self.known.contains_key(&tracee)
    }

    /// The first thread of the process that `tracee` is in. From now on `tracee` is known.
    pub(crate) fn process_of(&mut self, tracee: Tracee) -> Tracee {
        Self::thread(&mut self.known, tracee).process
    }

    /// One thread of each process.
    pub(crate) fn one_of_each_process(&self) -> Vec<Tracee> {
        let by_process = self.known.iter().map(|(&tracee, thread)| (thread.process, tracee));
        by_process.collect::<BTreeMap<_, _>>().into_values().collect()
    }

    /// The other threads that are known.
    pub(crate) fn besides(&self, tracee: Tracee) -> impl Iterator<Item = Tracee> + '_ {
        self.known.keys().copied().filter(move |&other| other != tracee)
    }

    pub(crate) fn is_alone_in_process(&self, process: Tracee) -> bool {
        self.known.values().filter(|thread| thread.process == process).count() == 1
    }

    pub(crate) fn forget(&mut self, tracee: Tracee) {
        self.known.remove(&tracee);
        self.stacks.forget(tracee);
    }

    /// Who is making the call in `registers`.
    pub(crate) fn caller(&mut self, tracee: Tracee, registers: &Registers) -> Caller {
        let (thread, call) = (Self::thread(&mut self.known, tracee), registers.number());
        let label = || format!("{}:{}", tracee.program(), call_name(call)).into();
        let by = thread.labels.entry(call).or_insert_with(label).clone();
        if thread.number.is_none() && thread.process != tracee {
            self.numbered += 1;
            thread.number = Some(self.numbered);
        }
        let code = Some(self.stacks.locate(thread.process, tracee, registers));
        Caller { by, code, thread: thread.number.unwrap_or(0) }
    }
}
