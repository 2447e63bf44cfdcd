//! Time passes in the middle of work, and between a crash and the restart.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use wreckon_sim::vfs::Fs;
use wreckon_sim::{
    Ack, Aftermath, CrashTest, Dice, Fault, Faults, Result, Run, Subject, reached, zoo,
};

use crate::support::{assert_contains, passes, read_or_empty, running, sync_dir, violation};

#[test]
fn each_specimen_is_caught_with_just_the_time_that_it_needs_and_its_twin_passes() {
    // The checkpoint must begin in a pause and end in another. The rest need one delay each.
    let needed = [("a pause", 3), ("takes 200 ms", 1), ("the restart comes", 1)];
    for (specimen, (first, most)) in zoo::native_specimens().iter().zip(needed) {
        let text = violation(&specimen.broken().run()).to_string();
        let rows: Vec<_> = text.lines().filter(|line| line.contains(" time ")).collect();
        assert!(rows[0].contains(first) && rows.len() <= most, "{text}");
        let report =
            specimen.fixed().faults(Faults::CRASHES | Fault::Stall).seeds(60).images(3).run();
        assert!(passes(&report).faults[&Fault::Stall] > 0, "{report}");
    }
}

/// What a store does when its writing thread has not answered in time.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Impatience {
    Fails,
    Acknowledges,
    /// It also fails now and then for no reason.
    FailsAnyway,
}

/// A log whose appends are made by a thread, for which a client waits for so long.
#[derive(Clone, Debug)]
struct Queued(Impatience, Duration);

/// The thread's queue. It reads the log when it gets no byte.
type Queue = mpsc::Sender<(Option<u8>, mpsc::Sender<io::Result<Vec<u8>>>)>;

impl Subject for Queued {
    type Store = Queue;
    type Op = u8;
    type Model = Vec<u8>;

    fn faults(&self) -> Faults {
        [Fault::Kill, Fault::Drop].into()
    }

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<u8>) -> u8 {
        dice.pick(&[1, 2, 3, 4])
    }

    fn predict(&self, model: &mut Vec<u8>, byte: &u8) {
        model.push(*byte);
    }

    fn open(&self, _: &Fs) -> Result<Queue> {
        let (mut bytes, (queue, requests)): (_, (Queue, _)) =
            (read_or_empty("log")?, mpsc::channel());
        sync_dir()?;
        thread::spawn(move || {
            for (byte, answer) in requests {
                bytes.extend(byte);
                let _ = answer
                    .send(byte.map_or(Ok(()), |_| replace("log", &bytes)).map(|()| bytes.clone()));
            }
        });
        Ok(queue)
    }

    fn apply(&self, queue: &mut Queue, byte: &u8) -> Result<Ack> {
        if self.0 == Impatience::FailsAnyway && *byte == 4 {
            return Err("not now".into());
        }
        let (answer, answered) = mpsc::channel();
        queue.send((Some(*byte), answer))?;
        match answered.recv_timeout(self.1) {
            Err(_) if self.0 == Impatience::Acknowledges => Ok(Ack::Durable),
            answer => Ok(answer??).map(|_| Ack::Durable),
        }
    }

    fn read(&self, queue: &mut Queue) -> Result<Vec<u8>> {
        let (answer, answered) = mpsc::channel();
        queue.send((None, answer))?;
        Ok(answered.recv()??)
    }
}

fn replace(name: &str, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create("next")?;
    file.write_all(bytes).and_then(|()| file.sync_all())?;
    fs::rename("next", name).and_then(|()| sync_dir())
}

fn queued(impatience: Impatience, patience: Duration) -> CrashTest {
    CrashTest::subject(Queued(impatience, patience))
}

#[test]
fn a_slow_call_excuses_a_time_out_but_no_loss_and_no_other_error() {
    let search = |it| {
        queued(it, Duration::from_millis(20)).native().steps(5).images(3).seeds(60).unshrunk().run()
    };
    passes(&search(Impatience::Fails));
    assert_contains(&violation(&search(Impatience::Acknowledges)).message, "was acknowledged");
    assert_contains(&search(Impatience::FailsAnyway).to_string(), "not now");
}

#[test]
fn only_a_stall_outlasts_a_time_out_of_seconds() {
    let test =
        |it| queued(it, Duration::from_secs(2)).native().steps(4).images(3).seeds(40).unshrunk();
    let stalls = [Fault::Kill, Fault::Drop, Fault::Stall];
    passes(&test(Impatience::Acknowledges).run());
    passes(&test(Impatience::Fails).faults(stalls).run());
    let report = test(Impatience::Acknowledges).faults(stalls).seeds(300).run();
    assert_contains(&violation(&report).to_string(), "STALLED");
}

/// A counter that stops for good when the thread that writes its statistics has met an error.
#[derive(Clone, Debug)]
struct Watched;

impl Subject for Watched {
    type Store = Arc<Mutex<Option<io::Error>>>;
    type Op = ();
    type Model = usize;

    fn faults(&self) -> Faults {
        [Fault::Kill, Fault::Eio].into()
    }

    fn generate(&self, _: &mut Dice<'_>, _: &usize) {}

    fn predict(&self, count: &mut usize, (): &()) {
        *count += 1;
    }

    fn open(&self, _: &Fs) -> Result<Self::Store> {
        let error = Self::Store::default();
        let shared = error.clone();
        thread::spawn(move || {
            let write = |_| {
                thread::sleep(Duration::from_secs(20));
                fs::write("statistics", "fine").err()
            };
            let found = (0..3).find_map(write);
            *shared.lock().unwrap() = found;
        });
        Ok(error)
    }

    fn apply(&self, error: &mut Self::Store, (): &()) -> Result<Ack> {
        if error.lock().unwrap().is_some() {
            reached("stopped");
            return Err("the store has stopped".into());
        }
        replace("count", &vec![0; read_or_empty("count")?.len() + 1])?;
        Ok(Ack::Durable)
    }

    fn read(&self, _: &mut Self::Store) -> Result<usize> {
        Ok(read_or_empty("count")?.len())
    }
}

#[test]
fn a_fault_on_a_background_thread_excuses_what_it_would_within_an_operation() {
    let report = CrashTest::subject(Watched).native().steps(5).images(2).seeds(60).run();
    assert!(passes(&report).reached.contains_key("stopped"), "{report}");
}

#[test]
fn no_pause_skips_a_heartbeat() {
    let workload = |run: &Run<()>| {
        let last = Arc::new(Mutex::new(Instant::now()));
        let beating = last.clone();
        thread::spawn(move || {
            loop {
                thread::sleep(Duration::from_millis(250));
                *beating.lock().unwrap() = Instant::now();
            }
        });
        let began = Instant::now();
        for _ in 0..8 {
            fs::write("file", "text")?;
            run.ack(());
            assert!(last.lock().unwrap().elapsed() < Duration::from_millis(600));
        }
        (began.elapsed().as_secs() > 30).then(|| reached("long pause"));
        Ok(())
    };
    let report = CrashTest::new(workload, |_| Ok(())).native().seeds(15).images(1).run();
    assert!(passes(&report).reached.contains_key("long pause"), "{report}");
}

#[test]
fn many_readings_of_the_clock_take_little_time() {
    let test = running(|| {
        let readings: Vec<_> = (0..30_000).map(|_| Instant::now()).collect();
        assert!(readings[0].elapsed() < Duration::from_millis(50));
        Ok(())
    });
    passes(&test.seeds(1).run());
}

#[test]
fn a_saved_race_is_found_again_when_its_switches_have_moved_and_not_once_it_is_fixed() {
    let test = |extra_calls: usize, is_broken: bool| {
        let workload = move |run: &Run<u8>| {
            let (log, syncing) =
                (File::options().append(true).create(true).open("log")?, Mutex::new(()));
            sync_dir()?;
            let commit = |entry| {
                (0..extra_calls).for_each(|_| eprintln!("committing"));
                (&log).write_all(&[entry]).unwrap();
                let leader = syncing.try_lock();
                if leader.is_ok() || !is_broken {
                    log.sync_data().unwrap();
                }
                run.ack(entry);
            };
            thread::scope(|threads| (1..=2).for_each(|it| drop(threads.spawn(move || commit(it)))));
            Ok(())
        };
        let check = |after: &Aftermath<u8>| {
            let log = read_or_empty("log")?;
            assert!(after.acked().iter().all(|entry| log.contains(entry)));
            Ok(())
        };
        CrashTest::new(workload, check).native().images(4)
    };
    let replay = violation(&test(0, true).run()).replay_text.parse().unwrap();
    violation(&test(7, true).unshrunk().replay(&replay));
    assert!(test(7, false).replay(&replay).violations.is_empty());
}
