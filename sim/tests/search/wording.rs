//! What a report tells a user who has not read the manual.

use std::io::{BufWriter, Write};

use wreckon_sim::disk::Call;
use wreckon_sim::vfs::{Cursor, OpenOptions};
use wreckon_sim::{Aftermath, CrashTest, Fault, Faults, Report, Run};

use crate::fixtures::{SOUND, save, saving, source_line, specimen, violation};

#[test]
fn a_pass_warns_of_acknowledgements_that_are_missing_or_all_come_last() {
    let warnings = |workload: fn(&Run<u8>) -> std::io::Result<()>| {
        let test = CrashTest::new(move |run| Ok(workload(run)?), |_| Ok(()));
        let report = test.rounds(2).seeds(50).run();
        report.assert();
        let text = report.to_string();
        assert!(report.warnings.iter().all(|it| text.contains(&format!("warning: {it}"))));
        Report::from_json(&report.to_json()).unwrap().warnings.concat()
    };
    assert!(warnings(|run| run.fs().write("a", "1")).starts_with("nothing was acknowledged"));
    let late = warnings(|run| run.fs().write("a", "1").map(|()| [1, 2].map(|it| run.ack(it))[0]));
    assert!(late.starts_with("every acknowledgement came after"));
    let each = |run: &Run<u8>| {
        (1..=2).try_for_each(|it| save(run.fs(), "a", &[it], SOUND).map(|()| run.ack(it)))
    };
    assert_eq!(warnings(each), "");
}

#[test]
fn a_pass_warns_of_faults_that_could_not_have_shown_a_missing_sync() {
    let warnings =
        |faults: Faults| saving("db", SOUND).rounds(2).faults(faults).run().warnings.concat();
    assert!(warnings(Fault::Eio.into()).starts_with("no crash is among the faults"));
    assert_eq!(warnings(Faults::CRASHES | Fault::Eio), "");
    let creates = |run: &Run<()>| Ok(run.fs().create("db").map(|_| run.ack(()))?);
    let report = CrashTest::new(creates, |_| Ok(())).faults(Fault::Tear).rounds(2).run();
    assert_eq!(report.warnings, ["`tear` never struck, so nothing is known about it"]);
}

#[test]
fn a_write_by_the_standard_library_is_traced_to_where_its_file_was_opened() {
    let workload = |run: &Run<()>| {
        let mut out = BufWriter::new(Cursor::new(run.fs().create("notes")?));
        out.write_all(b"hello").and_then(|()| out.flush())?;
        Ok(run.fs().sync_dir(".").map(|()| run.ack(()))?)
    };
    let test = CrashTest::new(workload, |after| {
        assert!(after.acked().is_empty() || after.fs().read("notes")? == b"hello");
        Ok(())
    });
    let fix = violation(test.run()).missing_syncs.remove(0);
    assert_eq!(fix.after, Call::Write);
    assert!(source_line(fix.site.strip_suffix(" (its open)").unwrap()).contains("BufWriter::new"));
}

#[test]
fn a_bare_error_is_given_its_path_and_line() {
    let workload = |run: &Run<()>| Ok(run.fs().write("notes", "hello").map(|()| run.ack(()))?);
    let test = CrashTest::new(workload, |after| {
        after.acked().iter().try_for_each(|()| Ok(after.fs().read("notes").map(drop)?))
    });
    let message = violation(test.run()).message;
    let (_, site) = message.split_once("from the open of notes at ").expect(&message);
    assert!(source_line(site).contains("read(\"notes\")"));
}

#[test]
fn a_lost_write_that_still_grew_its_file_says_what_is_there() {
    let workload = |run: &Run<()>| Ok(run.fs().write("notes", "hello")?);
    let test = CrashTest::new(workload, |after| {
        assert_ne!(after.fs().read("notes").unwrap_or_default(), [0; 5]);
        Ok(())
    });
    let text = violation(test.faults(Fault::Drop).run()).to_string();
    assert!(text.contains("LOST, zeros in its place") && text.contains("holds zeros"), "{text}");
}

#[test]
fn an_unsynced_write_that_a_later_process_fails_to_sync_gets_its_sync() {
    let workload = |run: &Run<()>| {
        let file = run.fs().open("log", OpenOptions::read_write().create(true))?;
        if run.round() == 1 {
            file.write_all_at(b"hello", 0).map(|()| run.ack(()))?;
        } else {
            file.sync_data()?;
        }
        Ok(())
    };
    let test = CrashTest::new(workload, |after| {
        assert!(after.acked().is_empty() || after.fs().read("log")? == b"hello");
        Ok(())
    });
    let found = violation(test.faults(Fault::Fsync).rounds(2).run());
    assert_eq!(found.missing_syncs.iter().map(|it| it.after).collect::<Vec<_>>(), [Call::Write]);
}

#[test]
fn advice_names_the_mistake_where_no_sync_would_help() {
    let advice = |name| violation(specimen(name).broken().run()).explanation;
    assert!(advice("append-after-tear").ends_with("it must cut the file there."));
    assert!(advice("fsync-retry").contains("refuse all further writes"));
    assert!(advice("trusts-clean-cache").contains("It must write that data again"));
    assert!(!advice("torn-create").contains("cut the file"));

    let workload = |run: &Run<()>| {
        save(run.fs(), "a", b"old", SOUND).map(|()| run.ack(()))?;
        Ok(run.fs().write("a", "new")?)
    };
    let check = |after: &Aftermath<()>| {
        assert!(after.acked().is_empty() || after.fs().read("a")?.len() == 3);
        Ok(())
    };
    let found = violation(CrashTest::new(workload, check).faults(Fault::Kill).run());
    assert!(found.explanation.ends_with("rename it over the old one."), "{found}");
}

#[test]
fn a_lost_directory_is_told_from_the_directory_that_holds_it() {
    let workload = |run: &Run<()>| {
        run.fs().create_dir("data")?;
        Ok(run.fs().sync_dir("data").map(|()| run.ack(()))?)
    };
    let check = |after: &Aftermath<()>| {
        assert!(after.acked().is_empty() || after.fs().exists("data")?);
        Ok(())
    };
    let found = violation(CrashTest::new(workload, check).run());
    assert!(found.explanation.contains("sync the directory above it before"), "{found}");
}
