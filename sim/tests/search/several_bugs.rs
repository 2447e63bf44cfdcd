//! One bug neither hides another nor spoils what is said about it.

use std::collections::BTreeSet;

use wreckon_sim::disk::Call;
use wreckon_sim::report::Shard;
use wreckon_sim::vfs::{Fs, OpenOptions};
use wreckon_sim::{
    Aftermath, CrashTest, Fault, Faults, Profile, Report, Result, Run, Verdict, Violation,
};

use crate::fixtures::{NO_DIR_SYNC, SOUND, save, source_line, specimen, violation};

/// Which of its three bugs [`workshop`] has.
#[derive(Clone, Copy, Debug, Default)]
struct Bugs {
    /// The header is written in place, so a crash in the creation leaves half of one.
    creation: bool,
    /// A numbered part is acknowledged before its data is synced.
    part: bool,
    /// The name of the index is acknowledged before it is synced.
    index: bool,
}

const ALL: Bugs = Bugs { creation: true, part: true, index: true };

fn check_files(after: &Aftermath<String>) -> Result {
    let holds = |path: &str| after.fs().read(path).is_ok_and(|data| data == b"data");
    if after.fs().exists("header")? && !holds("header") {
        return Err("this is not a workshop".into());
    }
    after
        .acked()
        .iter()
        .find(|it| !holds(it))
        .map_or(Ok(()), |it| Err(format!("{it} is lost").into()))
}

fn write(fs: &Fs, path: &str, syncs: bool) -> Result {
    let file = fs.create(path)?;
    file.write_all_at(b"data", 0)?;
    Ok(if syncs { file.sync_data() } else { Ok(()) }?)
}

fn workshop(bugs: Bugs) -> CrashTest {
    let workload = move |run: &Run<String>| {
        let fs = run.fs();
        if bugs.creation {
            write(fs, "header", true)?;
        } else {
            save(fs, "header", b"data", SOUND)?;
        }
        let part = format!("part-{}", run.dice(|dice| dice.below(1000)));
        write(fs, &part, !bugs.part)?;
        fs.sync_dir(".")?;
        run.ack(part);
        write(fs, "index", true)?;
        if !bugs.index {
            fs.sync_dir(".")?;
        }
        run.ack("index".to_owned());
        Ok(())
    };
    CrashTest::new(workload, check_files).seeds(100)
}

fn ids(report: &Report) -> BTreeSet<String> {
    report.violations.iter().map(|violation| violation.id.clone()).collect()
}

/// The ids of the workshop's bugs, each found alone.
fn ids_alone() -> [String; 3] {
    let none = Bugs::default();
    [Bugs { creation: true, ..none }, Bugs { part: true, ..none }, Bugs { index: true, ..none }]
        .map(|bugs| violation(workshop(bugs).run()).id)
}

#[test]
fn each_bug_is_reported_once_under_the_id_that_it_has_alone() {
    workshop(Bugs::default()).run().assert();
    let report = workshop(ALL).keep_going().run();
    assert_eq!((ids(&report), report.violations.len()), (ids_alone().into(), 3), "{report}");
}

#[test]
fn an_id_is_the_same_in_other_seeds_and_without_shrinking() {
    for name in ["rename-unsynced", "no-dir-sync", "reset-first", "torn-create", "fsync-retry"] {
        let test = |seed: u64| specimen(name).broken().first_seed(seed * 1000);
        let mut found: BTreeSet<_> = (0..5).flat_map(|seed| ids(&test(seed).run())).collect();
        found.extend(ids(&test(5).unshrunk().run()));
        assert_eq!(found.len(), 1, "{name}");
    }
}

#[test]
fn an_id_is_the_same_when_the_code_stands_on_other_lines() {
    let elsewhere = |run: &Run<String>| {
        run.fs().create("index").and_then(|it| it.write_all_at(b"data", 0).and(it.sync_data()))?;
        run.ack("index".to_owned());
        Ok(())
    };
    assert_eq!(violation(CrashTest::new(elsewhere, check_files).run()).id, ids_alone()[2]);
}

#[test]
fn an_accepted_bug_is_counted_and_hides_no_other() {
    let [creation, part, index] = ids_alone();
    let test = workshop(ALL).accept(&creation).accept(&part);
    assert_eq!(violation(test.run()).id, index);

    let report = test.accept(index.to_uppercase()).accept("0badc0de").run();
    let json: serde_json::Value = report.to_json().parse().unwrap();
    assert_eq!((report.verdict, &json["accepted"]["0badc0de"]), (Verdict::Pass, &0.into()));
    assert!([creation, part, index].iter().all(|id| report.accepted[id] > 0), "{report}");
    assert_eq!(report.warnings.iter().filter(|it| it.contains("was not met")).count(), 1);
}

#[test]
fn an_accepted_bug_in_a_saved_failure_is_accepted_too() {
    let test = workshop(Bugs { part: true, ..Bugs::default() });
    let found = violation(test.run());
    let replay = found.replay_text.parse().unwrap();
    assert_eq!(violation(test.replay(&replay)).id, found.id);
    assert_eq!(test.accept(&found.id).replay(&replay).verdict, Verdict::Pass);
}

#[test]
fn shards_merge_into_the_same_bugs_and_counts() {
    let test = workshop(ALL).keep_going().accept(&ids_alone()[0]);
    let shards = [1, 2].map(|index| test.clone().shard(Shard::new(index, 2).unwrap()).run());
    let (merged, whole) = (Report::merge(shards).unwrap(), test.run());
    assert_eq!((ids(&merged), merged.violations.len()), (ids(&whole), 2));
    assert_eq!((merged.accepted, merged.digest), (whole.accepted, whole.digest));
}

#[test]
fn one_id_does_not_accept_two_lines_that_forget_to_sync_the_same_file() {
    let workload = |run: &Run<u64>| {
        let file = run.fs().create("log")?;
        run.fs().sync_dir(".")?;
        file.write_all_at(b"first", 0).map(|()| run.ack(0))?;
        file.sync_data()?;
        Ok(file.write_all_at(b"later", 4096).map(|()| run.ack(4096))?)
    };
    let test = CrashTest::new(workload, |after| {
        for &offset in after.acked() {
            let mut bytes = [0; 5];
            after.fs().open("log", OpenOptions::read_only())?.read_exact_at(&mut bytes, offset)?;
            assert!([*b"first", *b"later"].contains(&bytes));
        }
        Ok(())
    });
    let both = Vec::from_iter(ids(&test.clone().seeds(50).keep_going().run()));
    for (accepted, other) in [(0, 1), (1, 0)] {
        assert_eq!(violation(test.clone().accept(&both[accepted]).run()).id, both[other]);
    }
    test.accept(&both[0]).accept(&both[1]).seeds(50).run().assert();
}

#[test]
fn advice_and_profiles_are_about_one_bug_alone() {
    let mut said: Vec<_> = (workshop(ALL).keep_going().run().violations.iter())
        .map(|it| {
            (it.missing_syncs.iter().map(|it| it.sync).collect::<Vec<_>>(), it.profiles.len())
        })
        .collect();
    said.sort();
    // The real file systems keep the name of a new file that was synced.
    assert_eq!(said, [(vec![], 4), (vec![Call::Sync], 4), (vec![Call::SyncDir], 1)]);
}

#[test]
fn a_failure_that_needs_garbage_is_possible_only_where_there_is_garbage() {
    let workload = |run: &Run<String>| {
        write(run.fs(), "tail", false)?;
        Ok(save(run.fs(), "index", b"data", NO_DIR_SYNC).map(|()| run.ack("index".to_owned()))?)
    };
    let test = CrashTest::new(workload, |after| {
        let tail = after.fs().read("tail").unwrap_or_default();
        assert!(tail.iter().zip(b"data").all(|(&found, &wrote)| found == 0 || found == wrote));
        check_files(after)
    });
    let report = test.seeds(200).keep_going().run();
    let garbage: Vec<_> =
        report.violations.iter().filter(|it| it.explanation.contains("garbage")).collect();
    assert!(
        !garbage.is_empty() && garbage.iter().all(|it| it.profiles == [Profile::Posix]),
        "{report}"
    );
    assert!(report.violations.iter().any(|it| it.profiles == Profile::ALL), "{report}");
}

#[test]
fn shrinking_leaves_no_needless_fault_and_adds_none() {
    // This twin checks all that it reads, so a flip can never be the cause. Only the lie can.
    let lied_to =
        specimen("unchecked-header").fixed().faults([Fault::Drop, Fault::Flip, Fault::Lie]);
    let found =
        (0..40_u64).flat_map(|seed| lied_to.clone().first_seed(seed).seeds(1).run().violations);
    let needs_flip = |it: &Violation| it.causes.iter().any(|cause| cause.fault == Fault::Flip);
    assert_eq!(found.map(|it| needs_flip(&it)).max(), Some(false));

    let test =
        workshop(Bugs { part: true, ..Bugs::default() }).faults(Faults::CRASHES | Fault::Short);
    for seed in 0..20_u64 {
        let one = test.clone().first_seed(seed).seeds(1);
        for (small, found) in one.run().violations.iter().zip(&one.unshrunk().run().violations) {
            let [cause] = &small.causes[..] else { panic!("{small}") };
            assert!(found.causes.iter().any(|it| it.fault == cause.fault), "{small}\n{found}");
        }
    }
}

#[test]
fn a_failure_that_a_kill_showed_is_not_shrunk_to_a_power_loss() {
    let test = CrashTest::new(
        |run: &Run<()>| Ok(run.fs().create("db")?.write_all_at(b"data", 0)?),
        |after| {
            assert!(!after.fs().exists("db")? || after.fs().read("db")? == b"data");
            Ok(())
        },
    );
    let is_killed = |it: &Violation| it.causes.iter().any(|cause| cause.fault == Fault::Kill);
    let seeds = (0..20_u64).map(|seed| test.clone().first_seed(seed).seeds(1));
    let killed: Vec<_> =
        seeds.filter(|one| one.clone().unshrunk().run().violations.iter().any(is_killed)).collect();
    assert!(!killed.is_empty());
    for one in killed {
        assert!(is_killed(&one.run().violations[0]));
    }
}

#[test]
fn a_sync_is_advised_in_the_process_that_relies_on_what_a_killed_one_left() {
    let announcing = |syncs_first: bool| {
        let workload = move |run: &Run<String>| {
            if !run.fs().exists("index")? {
                save(run.fs(), "index", b"data", SOUND)?;
            } else if syncs_first {
                run.fs().sync_dir(".")?;
            }
            run.ack("index".to_owned());
            Ok(())
        };
        CrashTest::new(workload, check_files).rounds(2)
    };
    announcing(true).run().assert();
    let found = violation(announcing(false).run());
    let [advice] = &found.missing_syncs[..] else { panic!("{found}") };
    assert!(
        advice.sync == Call::SyncDir && source_line(&advice.site).contains("exists"),
        "{found}"
    );
}

#[test]
fn one_missing_sync_after_several_writes_is_one_bug_and_follows_the_last() {
    let workload = |run: &Run<String>| {
        let file = run.fs().create("index")?;
        file.set_len(4)?;
        file.sync_data()?;
        run.fs().sync_dir(".")?;
        file.write_all_at(b"da", 0)?;
        file.write_all_at(b"ta", 2)?;
        run.ack("index".to_owned());
        Ok(())
    };
    let disk = wreckon_sim::DiskSettings::new().geometry(2, 256).unwrap();
    let report = CrashTest::new(workload, check_files).disk(disk).seeds(50).keep_going().run();
    let [found] = &report.violations[..] else { panic!("{report}") };
    let lines: Vec<_> = found.missing_syncs.iter().map(|it| source_line(&it.site)).collect();
    assert_eq!(lines, ["file.write_all_at(b\"ta\", 2)?;"]);
}

#[test]
fn going_on_after_a_failed_sync_and_trusting_its_remains_are_two_bugs() {
    // Each round appends a byte and acknowledges the whole file.
    let id_if = |goes_on: bool| {
        let workload = move |run: &Run<u64>| {
            let file = run.fs().open("log", OpenOptions::read_write().create(true))?;
            run.fs().sync_dir(".")?;
            let page = file.len()?.div_ceil(4096);
            file.write_all_at(&[1; 4096], page * 4096)?;
            file.sync_data().or_else(|error| if goes_on { Ok(()) } else { Err(error) })?;
            run.ack(page + 1);
            Ok(())
        };
        let check = |after: &Aftermath<u64>| {
            let Some(pages) = after.acked().last() else { return Ok(()) };
            let whole =
                after.fs().read("log")?.starts_with(&vec![1; usize::try_from(pages * 4096)?]);
            if whole { Ok(()) } else { Err("a page is gone".into()) }
        };
        let test = CrashTest::new(workload, check).faults([Fault::Fsync, Fault::Kill]);
        violation(test.rounds(if goes_on { 1 } else { 2 }).run()).id
    };
    assert_ne!(id_if(true), id_if(false));
}
