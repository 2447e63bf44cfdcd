//! Plain files, mappings, locks and temporary files: caught when broken, and cleared when fixed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicU32, Ordering};

use wreckon_sim::disk::Call;
use wreckon_sim::vfs::Fs;
use wreckon_sim::{Ack, CrashTest, Dice, Invariant, Result, Subject, Verdict};

use crate::support::{assert_contains, line_of, read_or_empty, running, sync_dir, violation};

fn save_test(syncs_dir: bool) -> CrashTest {
    let workload = move |run: &wreckon_sim::Run<String>| {
        for version in ["one", "two"] {
            let mut file = File::create("config.tmp")?;
            file.write_all(version.as_bytes())?;
            file.sync_all()?;
            fs::rename("config.tmp", "config")?; // the rename
            if syncs_dir {
                sync_dir()?;
            }
            run.ack(version.to_owned());
        }
        Ok(())
    };
    let check = |after: &wreckon_sim::Aftermath<String>| {
        let found = read_or_empty("config")?;
        assert!(after.acked().last().is_none_or(|it| it.as_bytes() == found || found == b"two"));
        Ok(())
    };
    CrashTest::new(workload, check).native().seeds(20)
}

#[test]
fn a_rename_without_a_sync_of_its_directory_is_caught_at_its_line() {
    let report = save_test(false).run();
    let syncs = &violation(&report).missing_syncs;
    assert_eq!((syncs.len(), syncs[0].sync), (1, Call::SyncDir), "{report}");
    assert_contains(&syncs[0].site, &line_of!("files.rs", "the rename"));
    save_test(true).run().assert();
}

#[test]
fn an_exhaustive_search_is_complete() {
    let report = save_test(true).seeds(1).exhaustive().run();
    report.assert();
    assert!(report.searches[0].exhaustive.as_ref().unwrap().complete);
    assert_eq!(save_test(false).seeds(1).exhaustive().unshrunk().run().verdict, Verdict::Violation);
}

#[test]
fn an_audit_finds_both_syncs_needed() {
    let audit = save_test(true).audit();
    let verdicts: Vec<_> = audit.sites.iter().map(|site| site.verdict).collect();
    assert_eq!(verdicts, [Verdict::Violation; 2], "{audit}");
}

#[expect(unsafe_code, reason = "a mapping")]
fn mapped_test(flushes: bool) -> CrashTest {
    let workload = move |run: &wreckon_sim::Run<usize>| {
        let file = File::options().read(true).write(true).create_new(true).open("slots")?;
        file.set_len(3 * 4096)?;
        file.sync_all()?;
        sync_dir()?;
        // SAFETY: nothing else changes the file.
        let mut map = unsafe { memmap2::MmapMut::map_mut(&file)? }; // the mapping
        for slot in 0..3 {
            map[slot * 4096] = 1;
            if flushes {
                map.flush_range(slot * 4096, 1)?;
            } else {
                map.flush_async()?;
            }
            run.ack(slot);
        }
        Ok(())
    };
    let check = |after: &wreckon_sim::Aftermath<usize>| {
        let bytes = read_or_empty("slots")?;
        assert!(after.acked().iter().all(|slot| bytes[slot * 4096] == 1));
        Ok(())
    };
    CrashTest::new(workload, check).native().seeds(20)
}

#[test]
fn a_store_to_a_mapping_that_is_never_flushed_is_caught() {
    let report = mapped_test(false).unshrunk().run();
    assert_contains(&violation(&report).causes[0].site, &line_of!("files.rs", "the mapping"));
    mapped_test(true).run().assert();
}

#[test]
fn a_temporary_file_is_caught_unless_it_is_synced_before_it_is_persisted() {
    let test = |syncs: bool| {
        let workload = move |run: &wreckon_sim::Run<()>| {
            let mut file = tempfile::NamedTempFile::new_in(".")?;
            file.write_all(b"data")?; // the temporary write
            if syncs {
                file.as_file().sync_all()?;
            }
            file.persist("kept")?;
            sync_dir()?;
            run.ack(());
            Ok(())
        };
        let check = |_: &_| {
            assert!(!fs::exists("kept")? || fs::read("kept")? == b"data");
            Ok(())
        };
        CrashTest::new(workload, check).native().seeds(20).unshrunk().run()
    };
    // The call is made inside the dependency, and the report names both lines.
    let site = violation(&test(false)).causes[0].site.clone();
    assert_contains(&site, &line_of!("files.rs", "the temporary write"));
    assert_contains(&site, "tempfile");
    test(true).assert();
}

/// A table in one file that is replaced whole, under a lock and with a static of its own.
#[derive(Clone, Debug)]
struct Settings {
    syncs_on_opening: bool,
}

static OPENED: AtomicU32 = AtomicU32::new(0);

impl Subject for Settings {
    type Store = (File, BTreeMap<String, String>);
    type Op = (String, String);
    type Model = BTreeMap<String, String>;

    fn generate(&self, dice: &mut Dice<'_>, _: &Self::Model) -> Self::Op {
        (format!("key {}", dice.below(3)), "v".repeat(dice.size(1..900)))
    }

    fn predict(&self, model: &mut Self::Model, (key, value): &Self::Op) {
        model.insert(key.clone(), value.clone());
    }

    fn open(&self, _: &Fs) -> Result<Self::Store> {
        assert_eq!(OPENED.fetch_add(1, Ordering::Relaxed), 0, "a static outlived its process");
        let lock = File::create(std::env::current_dir()?.canonicalize()?.join("lock"))?;
        lock.try_lock()?;
        if self.syncs_on_opening {
            sync_dir()?;
        }
        let bytes = read_or_empty("settings")?;
        Ok((lock, if bytes.is_empty() { BTreeMap::new() } else { serde_json::from_slice(&bytes)? }))
    }

    fn apply(&self, (_, table): &mut Self::Store, op: &Self::Op) -> Result<Ack> {
        self.predict(table, op);
        let mut file = BufWriter::new(File::create("settings.new")?);
        serde_json::to_writer(&mut file, table)?;
        file.into_inner()?.sync_data()?;
        fs::rename("settings.new", "settings")?;
        sync_dir()?;
        Ok(Ack::Durable)
    }

    fn read(&self, (_, table): &mut Self::Store) -> Result<Self::Model> {
        Ok(table.clone())
    }
}

#[test]
fn each_round_of_a_subject_is_a_fresh_process_that_knows_the_model() {
    let report = CrashTest::subject(Settings { syncs_on_opening: true }).native().seeds(6).run();
    report.assert();
    assert!(report.crash_states > 40, "{report}");
    let report = CrashTest::subject(Settings { syncs_on_opening: false }).native().unshrunk().run();
    assert_eq!(violation(&report).invariant, Invariant::Stable);
}

#[test]
fn absolute_paths_links_and_listings_reach_the_disk() {
    let test = running(|| {
        let root = std::env::current_dir()?;
        fs::create_dir_all(root.join("a/b"))?;
        fs::write(root.join("a/b/file"), "text")?;
        std::os::unix::fs::symlink(root.join("a/b"), "link")?;
        assert_eq!(fs::read_link("link")?, root.join("a/b"));
        assert_eq!(fs::canonicalize("link/file")?, root.join("a/b/file"));
        fs::copy("link/file", "copy")?;
        fs::hard_link("copy", root.join("a/second"))?;
        std::env::set_current_dir(root.join("a"))?;
        assert_eq!(std::env::current_dir()?, root.join("a"));
        assert_eq!(fs::read("second")?, b"text");
        for number in 0..1500 {
            File::create(format!("b/{number}"))?;
        }
        assert_eq!(fs::read_dir("b")?.count(), 1501);
        Ok(fs::remove_dir_all("b")?)
    });
    let report = test.seeds(1).run();
    report.assert();
    assert!(!report.warnings.iter().any(|it| it.contains("outside")), "{report}");
}
