//! The engine on the simulated disk: backups, replaced files, and files of the first release.

use std::path::Path;

use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, PageNo, Pager, PagerOptions, examine};
use wreckon_sim::disk::{Disk, Image};
use wreckon_sim::{Aftermath, CrashTest, DiskSettings, Fault, Faults, Result, Run};

const LOG: LogOptions = LogOptions::new().zero_ahead(0).buffer_size(700);
const PAGER: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(0).buffer_size(700);
/// Damage is left out, because these tests ask what must be there, and not what must be reported.
const FAULTS: Faults = Faults::of(&[
    Fault::Kill,
    Fault::Drop,
    Fault::Tear,
    Fault::Fsync,
    Fault::Eio,
    Fault::Enospc,
    Fault::Short,
]);

#[derive(Clone, Copy, Debug)]
enum Store {
    Log(LogOptions),
    Database,
}

impl Store {
    /// Opens the store, adds an item for each of `new`, and gives all that it then holds.
    fn extend(self, fs: &Fs, path: &str, new: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut items = Vec::new();
        if let Self::Log(options) = self {
            let log = Log::open(fs, path, options)?;
            new.iter().try_for_each(|byte| log.append_and_commit(&[*byte; 400]).map(drop))?;
            let mut reader = log.read()?;
            while let Some(record) = reader.next_record()? {
                items.push(record.data.to_vec());
            }
            return Ok(log.close().map(|()| items)?);
        }
        let mut pager = Pager::open(fs, path, PAGER)?;
        for byte in new {
            let mut transaction = pager.begin()?;
            transaction.push(&[*byte; 400]).and_then(|_| transaction.commit())?;
        }
        for page in 0..pager.page_count() {
            items.push(pager.read(PageNo(page))?[..400].to_vec());
        }
        Ok(pager.close().map(|()| items)?)
    }
}

/// Shows that a backup needs each of its syncs. The subjects open a backup at once, which syncs its
/// name again.
pub(crate) fn backups() -> [CrashTest; 3] {
    [Store::Log(LOG), Store::Log(LOG.segment_size(512)), Store::Database].map(|store| {
        let workload = move |run: &Run<()>| {
            let held = store.extend(run.fs(), "store", &[])?.len();
            store.extend(run.fs(), "store", &[1, 2, 3][held..])?;
            if !run.fs().exists("copy")? {
                examine::backup(run.fs(), "store", "copy")?;
                run.ack(());
            }
            Ok(())
        };
        let check = move |after: &Aftermath<()>| {
            if after.fs().exists("copy")? || !after.acked().is_empty() {
                assert_eq!(store.extend(after.fs(), "copy", &[])?, [[1; 400], [2; 400], [3; 400]]);
            }
            Ok(())
        };
        CrashTest::new(workload, check).faults(FAULTS).rounds(2).seeds(100)
    })
}

/// Shows that a replaced file in new directories is old or new, and needs each sync for that.
pub(crate) fn replaced_file() -> CrashTest {
    let workload = |run: &Run<u32>| {
        run.fs().create_dir_all("a/b/c")?;
        let version = run.round();
        run.fs().replace("a/b/c/file", version.to_le_bytes().repeat(300))?;
        run.ack(version);
        Ok(())
    };
    let check = |after: &Aftermath<u32>| {
        let acked = after.acked().last().copied();
        if acked.is_some() || after.fs().exists("a/b/c/file")? {
            let bytes = after.fs().read("a/b/c/file")?;
            let version = u32::from_le_bytes(*bytes.first_chunk().ok_or("the file is empty")?);
            assert!(bytes == version.to_le_bytes().repeat(300) && Some(version) >= acked);
        }
        Ok(())
    };
    CrashTest::new(workload, check).faults(FAULTS).rounds(2).seeds(1000)
}

/// Makes `fs` hold the files of `image`, durably.
fn install(image: &Image, fs: &Fs) -> Result {
    for path in image.paths() {
        match image.read(&path) {
            Ok(bytes) => fs.replace(path, bytes)?,
            Err(_) => fs.create_dir_all(path)?,
        }
    }
    Ok(())
}

#[test]
fn a_store_of_the_first_release_survives_any_crash_of_the_first_writer_to_extend_it() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/formats/v1");
    for entry in corpus.read_dir().unwrap().map(|entry| entry.unwrap()) {
        let store = match entry.file_name().to_str().unwrap() {
            name if name.starts_with("log-padded") => Store::Log(LOG.pad_to(512)),
            name if name.starts_with("log") => Store::Log(LOG.lazy(true)),
            name if name.starts_with("database") => Store::Database,
            _ => continue,
        };
        let image = Image::load(entry.path(), DiskSettings::new()).unwrap();
        let old = store.extend(&Disk::boot(&image).fs(), "store", &[]).unwrap();
        let workload = move |run: &Run<usize>| {
            install(&image, run.fs()).map(|()| run.ack(0))?;
            store.extend(run.fs(), "store", &[7, 8]).map(|_| run.ack(2))
        };
        let check = move |after: &Aftermath<usize>| {
            let Some(&added) = after.acked().last() else { return Ok(()) };
            let found = store.extend(after.fs(), "store", &[])?;
            let new = found.strip_prefix(&old[..]).ok_or("the old contents have changed")?;
            assert!(new.len() >= added && [vec![7; 400], vec![8; 400]].starts_with(new));
            Ok(())
        };
        CrashTest::new(workload, check).faults(FAULTS).seeds(60).assert();
    }
}
