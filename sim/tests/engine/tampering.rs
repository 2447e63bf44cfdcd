//! Searches that damage each crash image in a way that no fault does. Offsets are those of
//! docs/format.md.

use wreckon::examine::{Keep, salvage};
use wreckon::vfs::Fs;
use wreckon::{Damage, Error, Log, LogOptions, Pager, PagerOptions};
use wreckon_sim::Fault::{Drop, Kill, Tear};
use wreckon_sim::{Aftermath, CrashTest, Dice, DiskSettings, Faults, Result, Run, reached};

use crate::support::{
    MARKERS, STAMP_AT, copy_of, damage_of, fill_pages, first_bytes, overwrite, page_bytes,
    segment_path,
};

const LOG: LogOptions = LogOptions::new().zero_ahead(0).spare(0);
const SEGMENT_SIZE: u64 = 128;

/// Searches a log that takes commits and drops prefixes. `check` gets each crash image in which the
/// log has been made, and what `draw` gave for its seed. It must reach each of the `marks`.
fn search_log<T: Clone + std::fmt::Debug + Send + 'static>(
    (options, faults): (LogOptions, impl Into<Faults>),
    draw: fn(&mut Dice<'_>) -> T,
    check: fn(&Fs, &T) -> Result,
    marks: &[&str],
) {
    let workload = move |run: &Run<T>| {
        let log = Log::open(run.fs(), "log", options)?;
        log.append(&[b'a'; 100]).and_then(|_| log.sync())?;
        run.ack(run.dice(draw));
        for byte in b'b'..run.dice(|dice| dice.pick(b"ceh")) {
            let lsn = log.append_and_commit(&vec![byte; run.dice(|dice| dice.size(1..700))])?;
            if run.dice(|dice| dice.one_in(4)) {
                log.truncate_before(lsn)?;
            }
        }
        Ok(log.close()?)
    };
    let check =
        move |after: &Aftermath<T>| after.acked().iter().try_for_each(|it| check(after.fs(), it));
    // Sectors this small let a write tear inside a header.
    let disk = DiskSettings::new().sector_size(16).unwrap();
    let report = CrashTest::new(workload, check).faults(faults).disk(disk).seeds(200).run();
    report.assert();
    assert!(marks.iter().all(|mark| report.reached.contains_key(*mark)), "{:?}", report.reached);
}

/// One field of a head marker gets a value near that of another.
#[derive(Clone, Debug)]
struct Forgery {
    /// Whether the marker is first given a patch.
    has_patch: bool,
    /// Places among the marker's numbers of eight bytes. The ninth has the salt and the flags.
    field: usize,
    like: usize,
    difference: i64,
}

impl Forgery {
    fn draw(dice: &mut Dice<'_>) -> Self {
        let (field, like, difference) = (dice.size(0..9), dice.size(0..10), dice.pick(&[-1, 0, 1]));
        Self { has_patch: !dice.one_in(3), field, like, difference }
    }

    /// Forges both markers of a closed log, and tells whether the format allows their fields.
    fn apply(&self, fs: &Fs) -> Result<bool> {
        let file = fs.read("log")?;
        let mut fields: [u64; 9] =
            std::array::from_fn(|index| u64::from_le_bytes(file[4096..].as_chunks().0[index]));
        if self.has_patch {
            let vouched = fields[3];
            fields[5..8].copy_from_slice(&[vouched - 10, vouched, vouched + 10]);
        }
        let like = fields[..8].iter().chain(&[0, 1 << 60]).nth(self.like).ok_or("no such field")?;
        fields[self.field] = like.saturating_add_signed(self.difference);
        // Without flags there are no links, and the checksum that follows is the only one.
        fields[8] &= u64::from(u32::MAX);
        let mut marker = fields.map(u64::to_le_bytes).concat();
        marker.extend(crc32c::crc32c_append(crc32c::crc32c(&file[16..24]), &marker).to_le_bytes());
        for offset in MARKERS {
            overwrite(fs, "log", offset, &marker);
        }
        let [_, start, base, vouched, _, at, to, copy, salt] = fields;
        let patch_fits = [base <= at, at < to, to == vouched, to <= copy] == [true; 4];
        Ok(fields.iter().all(|field| *field < 1 << 60)
            && salt != 0
            && start.max(base) <= vouched
            && (to == 0 || patch_fits))
    }
}

#[test]
fn a_head_marker_with_impossible_fields_is_refused_although_its_checksum_holds() {
    let draw = |dice: &mut Dice<'_>| [(); 4].map(|()| Forgery::draw(dice));
    let check = |fs: &Fs, forgeries: &[Forgery; 4]| {
        Log::open(fs, "log", LOG)?.close()?;
        for forgery in forgeries {
            let fs = copy_of(fs).fs();
            let is_possible = forgery.apply(&fs)?;
            let damage = damage_of(Log::open(&fs, "log", LOG.read_only(true)));
            assert_eq!(
                damage == Some((MARKERS[0], Damage::HeadMarker)),
                !is_possible,
                "{forgery:?}"
            );
            reached(if is_possible { "possible" } else { "impossible" });
        }
        Ok(())
    };
    search_log((LOG, Faults::CRASHES), draw, check, &["possible", "impossible"]);
}

#[test]
fn the_head_markers_prove_that_a_file_without_a_header_is_a_log() {
    // The id is in bytes 16 to 24. With it, one marker is proof. Without it, that takes both.
    let draw = |dice: &mut Dice<'_>| (dice.pick(&[16, 36]), [dice.one_in(3), dice.one_in(3)]);
    let check = |fs: &Fs, &(zeroed, lost): &(usize, [bool; 2])| {
        let records = first_bytes(fs, LOG.read_only(true));
        overwrite(fs, "log", 0, &vec![0; zeroed]);
        for (offset, _) in MARKERS.into_iter().zip(lost).filter(|(_, is_lost)| *is_lost) {
            overwrite(fs, "log", offset, &[b'x'; 88]);
        }
        let opened = Log::open(fs, "log", LOG);
        if lost == [true; 2] || (zeroed > 16 && lost.contains(&true)) {
            assert!(matches!(opened, Err(Error::Foreign { .. })), "{opened:?}");
            reached("foreign");
        } else {
            assert_eq!(damage_of(opened), Some((0, Damage::FileHeader)));
            salvage(fs, "log", "copy", Keep::Prefix)?;
            fs.rename("copy", "log")?;
            // The marker that is left may be the older of two, from before a prefix was dropped.
            assert!(first_bytes(fs, LOG).ends_with(&records) || lost.contains(&true));
            reached("salvaged");
        }
        Ok(())
    };
    search_log((LOG, [Kill, Drop]), draw, check, &["foreign", "salvaged"]);
}

#[test]
fn a_lazy_opener_names_the_segment_that_is_missing() {
    let check = |fs: &Fs, pick: &u64| {
        let log = Log::open(fs, "log", LOG)?;
        let (first, last) = (log.start().0 / SEGMENT_SIZE, (log.end().0 - 1) / SEGMENT_SIZE);
        log.close()?;
        let path = segment_path(first + pick % (last + 1 - first));
        fs.remove_file(&path)?;
        let error = Log::open(fs, "log", LOG.lazy(true)).unwrap_err();
        assert!(error.is_corruption() && error.to_string().contains(&path), "{path}: {error}");
        Ok(())
    };
    let options = LOG.segment_size(SEGMENT_SIZE);
    search_log((options, Faults::CRASHES), |dice| dice.below(1000), check, &[]);
}

#[test]
fn a_cut_is_reported_by_every_recovery_until_the_log_is_written_to() {
    let check = |fs: &Fs, is_padded: &bool| {
        let (disk, options) = (copy_of(fs), if *is_padded { LOG.pad_to(512) } else { LOG });
        let reopen = || {
            disk.kill();
            Log::open(&disk.fs(), "log", options)
        };
        let logs = [reopen()?, reopen()?, reopen()?];
        let cuts = logs.each_ref().map(|log| log.recovery().bytes_cut);
        assert!(cuts == [cuts[0]; 3] && cuts[0] < 1000, "{cuts:?} is not one commit");
        if cuts[0] > 0 {
            reached(if logs[0].stats().patches > 0 { "cut and patched" } else { "cut" });
        }
        logs[2].append_and_commit(b"new")?;
        assert_eq!(reopen()?.recovery().bytes_cut, 0);
        Ok(())
    };
    search_log((LOG, Tear), |dice| dice.one_in(2), check, &["cut", "cut and patched"]);
}

#[test]
fn a_commit_in_the_wal_stands_in_for_a_damaged_stamp_and_nothing_else_does() {
    const OPTIONS: PagerOptions =
        PagerOptions::new().page_size(512).zero_ahead(0).cache_size(0).buffer_size(100);
    let workload = |run: &Run<()>| {
        let mut pager = Pager::open(run.fs(), "db", OPTIONS)?;
        for byte in 1..4 {
            fill_pages(&mut pager, 0..run.dice(|dice| dice.pick(&[1, 4])), byte)?;
            run.ack(());
            if run.dice(|dice| !dice.one_in(3)) {
                pager.checkpoint()?;
            }
        }
        Ok(())
    };
    let check = |after: &Aftermath<()>| {
        if after.acked().is_empty() {
            return Ok(());
        }
        let intact = Pager::open(after.fs(), "db", OPTIONS.read_only(true))?;
        let disk = copy_of(after.fs());
        overwrite(&disk.fs(), "db", STAMP_AT, &[0xff; 8]);
        let (before, opened) = (disk.snapshot(), Pager::open(&disk.fs(), "db", OPTIONS));
        if intact.recovery().commits > 0 {
            assert_eq!(page_bytes(&opened?), page_bytes(&intact));
        } else {
            assert_eq!(damage_of(opened).map(|(offset, _)| offset), Some(STAMP_AT));
            assert!(disk.snapshot() == before, "a database that was refused has changed");
            reached(if intact.recovery().pages_discarded > 0 { "only pages" } else { "empty" });
        }
        Ok(())
    };
    let report = CrashTest::new(workload, check).images(12).seeds(100).run();
    report.assert();
    assert_eq!(report.reached.len(), 2);
}
