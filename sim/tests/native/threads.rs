//! Threads and async runtimes: the search finds their races, and time costs nothing.

use std::fs::File;
use std::io::Write;
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use wreckon_sim::vfs::Fs;
use wreckon_sim::{Ack, Aftermath, CrashTest, Dice, Result, Run, Subject, reached};

use crate::support::{assert_contains, line_of, read_or_empty, sync_dir, violation};

fn all_are_in_the_log(after: &Aftermath<u8>) -> Result {
    let log = read_or_empty("log")?;
    assert!(after.acked().iter().all(|id| log.contains(id)));
    Ok(())
}

/// Writers append, and wait for a background thread to sync. A broken one of those counts what was
/// appended during its sync as durable.
fn flusher_test(broken: bool) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        let file = Arc::new(File::create("log")?);
        sync_dir()?;
        // How many records are written, and how many are durable.
        let shared = Arc::new((Mutex::new((0, 0)), Condvar::new()));
        let (its_file, its_shared) = (file.clone(), shared.clone());
        thread::spawn(move || {
            let (counts, changed) = &*its_shared;
            loop {
                let covered =
                    changed.wait_while(counts.lock().unwrap(), |it| it.0 == it.1).unwrap().0;
                its_file.sync_data().unwrap();
                let mut counts = counts.lock().unwrap();
                counts.1 = if broken { counts.0 } else { covered };
                changed.notify_all();
            }
        });
        let commit = |id| {
            let (counts, changed) = &*shared;
            let mut counts = counts.lock().unwrap();
            (&*file).write_all(&[id]).unwrap(); // the append
            counts.0 += 1;
            let mine = counts.0;
            changed.notify_all();
            drop(changed.wait_while(counts, |it| it.1 < mine));
            run.ack(id);
        };
        thread::scope(|threads| (1..=3).for_each(|id| drop(threads.spawn(move || commit(id)))));
        Ok(())
    };
    CrashTest::new(workload, all_are_in_the_log).native().seeds(60)
}

#[test]
fn a_race_in_the_middle_of_a_sync_is_caught_and_shrunk_to_few_switches() {
    let report = flusher_test(true).run();
    let found = violation(&report);
    assert_contains(&found.causes[0].site, &line_of!("threads.rs", "the append"));
    assert!(found.replay_text.matches(" switch").count() <= 6, "{}", found.replay_text);
    flusher_test(false).run().assert();
}

fn tokio_test(syncs: bool) -> CrashTest {
    let workload = move |run: &Run<u8>| {
        tokio::runtime::Runtime::new()?.block_on(async {
            let file = tokio::fs::File::create("log").await?;
            tokio::fs::File::open(".").await?.sync_all().await?;
            let file = Arc::new(tokio::sync::Mutex::new(file));
            let mut tasks = tokio::task::JoinSet::new();
            for id in 1..=3 {
                let (file, run) = (file.clone(), run.clone());
                tasks.spawn(async move {
                    tokio::time::sleep(Duration::from_mins(id.into())).await;
                    let mut file = file.lock().await;
                    file.write_all(&[id]).await?;
                    if syncs {
                        file.sync_data().await?;
                    } else {
                        file.flush().await?;
                    }
                    run.ack(id);
                    std::io::Result::Ok(())
                });
            }
            Ok(tasks.join_all().await.into_iter().collect::<std::io::Result<()>>()?)
        })
    };
    CrashTest::new(workload, all_are_in_the_log).native().seeds(20)
}

#[test]
fn a_flush_in_place_of_a_sync_is_caught_under_tokio() {
    let report = tokio_test(false).unshrunk().run();
    // The write is made on a thread of the blocking pool, which has no frame of ours.
    assert_contains(&violation(&report).causes[0].site, "tokio");
    tokio_test(true).run().assert();
}

/// A counter that a background thread saves once a minute. Only a crash in a save can harm it.
#[derive(Clone, Debug)]
struct Autosaved {
    in_place: bool,
}

impl Subject for Autosaved {
    type Store = (Arc<Mutex<u64>>, mpsc::Sender<()>);
    type Op = ();
    type Model = u64;

    fn generate(&self, _: &mut Dice<'_>, _: &u64) {}

    fn predict(&self, count: &mut u64, (): &()) {
        *count += 1;
    }

    fn waives_stable(&self) -> bool {
        true
    }

    fn open(&self, fs: &Fs) -> Result<Self::Store> {
        let count =
            if fs.exists("count")? { std::fs::read_to_string("count")?.parse()? } else { 0 };
        let (count, (sender, closed)) = (Arc::new(Mutex::new(count)), mpsc::channel());
        let (its_count, name) = (count.clone(), if self.in_place { "count" } else { "count.new" });
        thread::spawn(move || {
            while closed.recv_timeout(Duration::from_mins(1))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                reached("autosave");
                let mut file = File::create(name).unwrap();
                file.write_all(its_count.lock().unwrap().to_string().as_bytes()).unwrap();
                file.sync_all().unwrap();
                std::fs::rename(name, "count").unwrap();
            }
        });
        Ok((count, sender))
    }

    fn apply(&self, (count, _): &mut Self::Store, (): &()) -> Result<Ack> {
        *count.lock().unwrap() += 1;
        Ok(Ack::Buffered)
    }

    fn read(&self, (count, _): &mut Self::Store) -> Result<u64> {
        Ok(*count.lock().unwrap())
    }
}

#[test]
fn time_passes_between_operations_so_that_a_timer_of_a_minute_fires() {
    let report = CrashTest::subject(Autosaved { in_place: true }).native().unshrunk().run();
    assert_contains(&violation(&report).replay_text, " pause ");
    let report = CrashTest::subject(Autosaved { in_place: false }).native().seeds(15).run();
    report.assert();
    assert!(report.reached["autosave"] > 10, "{report}");
}
