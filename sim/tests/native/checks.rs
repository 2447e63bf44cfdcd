//! What a check is given: its own copy of the image, and the acknowledgements before the crash.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use wreckon_sim::{Aftermath, CrashTest, Invariant, Run, reached};

use crate::support::{read_or_empty, sync_dir, violation};

#[test]
#[expect(unsafe_code, reason = "a mapping")]
fn no_check_sees_what_an_earlier_one_changed() {
    let workload = |run: &Run<()>| {
        let mut file = File::create("file")?;
        sync_dir()?;
        for _ in 0..10 {
            file.write_all(b"a").and_then(|()| file.sync_all())?;
            run.ack(());
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        let count = after.acked().len();
        if count == 0 {
            return Ok(());
        }
        let file = File::options().read(true).write(true).open("file")?;
        let seen = |it: fs::Metadata| (it.dev(), it.ino(), it.mode(), it.mtime_nsec(), it.len());
        assert_eq!(seen(file.metadata()?), seen(fs::metadata("file")?));
        assert!(fs::read("file")?.starts_with(&vec![b'a'; count]));
        assert_eq!((file.metadata()?.mode() & 0o777, fs::read_dir(".")?.count()), (0o644, 1));
        match count % 5 {
            // SAFETY: nothing else uses the file.
            0 => (unsafe { memmap2::MmapMut::map_mut(&file)? })[0] = b'b',
            1 => file.set_permissions(Permissions::from_mode(0o600))?,
            2 => fs::write("other", "")?,
            _ => reached("only looked"),
        }
        Ok(())
    };
    let report = CrashTest::new(workload, check).native().images(20).seeds(10).run();
    report.assert();
    assert!(report.reached["only looked"] > 0);
}

#[test]
fn hundreds_of_acknowledgements_with_no_call_between_them_keep_their_place() {
    let test = |synced_before: usize| {
        let workload = move |run: &Run<String>| {
            let mut file = File::create("file")?;
            sync_dir().and_then(|()| file.write_all(b"a"))?;
            for number in 0..300 {
                if number == synced_before {
                    file.sync_all()?;
                }
                run.ack(format!("{number:>80}"));
            }
            Ok(())
        };
        let check = |after: &Aftermath<String>| {
            assert!(after.acked().len() < 200 || read_or_empty("file")? == b"a");
            Ok(())
        };
        CrashTest::new(workload, check).native().seeds(1).exhaustive().unshrunk().run()
    };
    test(199).assert();
    assert_eq!(violation(&test(200)).invariant, Invariant::Check);
}
