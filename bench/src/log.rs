//! The log, beside okaywal and beside bare system calls.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use okaywal::{
    Configuration, Entry, EntryId, LogManager, ReadChunkResult, SegmentReader, WriteAheadLog,
};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, Lsn};

use crate::race::{Lap, Result, race, rate};

const RECORD: [u8; 256] = [0x5a; 256];
const MIB: usize = 1 << 20;

/// Counts the records that okaywal recovers, verifying each.
#[derive(Clone, Debug, Default)]
struct Counter(Arc<AtomicUsize>);

impl LogManager for Counter {
    fn recover(&mut self, entry: &mut Entry<'_>) -> io::Result<()> {
        let (mut record, mut count) = ([0; RECORD.len()], 0);
        while let ReadChunkResult::Chunk(mut chunk) = entry.read_chunk()? {
            chunk.read_exact(&mut record)?;
            count += usize::from(chunk.check_crc()? && record == RECORD);
        }
        self.0.fetch_add(count, Ordering::Relaxed);
        Ok(())
    }

    fn checkpoint_to(
        &mut self,
        _: EntryId,
        _: &mut SegmentReader,
        _: &WriteAheadLog,
    ) -> io::Result<()> {
        Err(io::Error::other("nothing may be dropped before it is counted"))
    }
}

/// okaywal with a large buffer and no checkpoints, and how many records it recovered.
fn okaywal(dir: &Path, preallocated: usize) -> Result<(WriteAheadLog, usize)> {
    let config = Configuration::default_for(dir.join("okaywal")).buffer_bytes(MIB);
    let config =
        config.preallocate_bytes(preallocated.try_into()?).checkpoint_after_bytes(u64::MAX);
    let counter = Counter::default();
    Ok((config.open(counter.clone())?, counter.0.load(Ordering::Relaxed)))
}

fn okaywal_entry(wal: &WriteAheadLog, records: usize) -> Result {
    let mut entry = wal.begin_entry()?;
    (0..records).try_for_each(|_| entry.write_chunk(&RECORD).map(drop))?;
    Ok(entry.commit().map(drop)?)
}

fn okaywal_holds(dir: &Path, records: usize) -> Result {
    let (wal, found) = okaywal(dir, MIB)?;
    assert_eq!(found, records);
    Ok(wal.shutdown()?)
}

fn ours(dir: &Path) -> Result<Log> {
    Ok(Log::open(&Fs::os(), dir.join("ours"), LogOptions::new())?)
}

fn ours_holds(dir: &Path, records: usize) -> Result {
    let mut found = 0;
    Log::open_and_replay(&Fs::os(), dir.join("ours"), LogOptions::new(), |record| -> Result {
        found += usize::from(record.data == RECORD);
        Ok(())
    })?;
    assert_eq!(found, records);
    Ok(())
}

/// The limit for a durable commit: overwriting a file that was zeroed beforehand, and `fdatasync`.
#[derive(Debug)]
pub(crate) struct Zeroed {
    file: File,
    len: u64,
    end: u64,
}

impl Zeroed {
    pub(crate) fn new(dir: &Path, len: usize) -> Result<Self> {
        let mut file = File::create_new(dir.join("zeroed"))?;
        (0..len / 4096).try_for_each(|_| file.write_all(&[0; 4096]))?;
        file.sync_all()?;
        Ok(Self { file, len: len as u64, end: 0 })
    }

    pub(crate) fn commits(&mut self, count: usize, data: &[u8]) -> Result<f64> {
        rate(count, || {
            for _ in 0..count {
                self.file.write_all_at(data, self.end)?;
                self.file.sync_data()?;
                self.end = (self.end + data.len() as u64) % (self.len - data.len() as u64);
            }
            Ok(())
        })
    }
}

fn commits(dir: &Path, threads: usize, each: usize) -> Result<Vec<Lap>> {
    const ROUNDS: usize = 15;
    let total = (ROUNDS + 1) * threads * each;
    // The peer and the limit zero all their space before the clock starts. Ours does as it goes.
    let room = (2 * total * RECORD.len()).next_multiple_of(MIB);
    let (log, (wal, _), mut zeroed) = (ours(dir)?, okaywal(dir, room)?, Zeroed::new(dir, room)?);
    let together = |commit: &(dyn Fn() -> Result + Sync)| {
        rate(threads * each, || {
            std::thread::scope(|scope| {
                let start = |_| scope.spawn(|| (0..each).try_for_each(|_| commit()));
                let threads: Vec<_> = (0..threads).map(start).collect();
                threads
                    .into_iter()
                    .try_for_each(|thread| thread.join().map_err(|_| "a thread panicked")?)
            })
        })
    };
    let laps = race(
        ROUNDS,
        &mut [
            &mut || together(&|| Ok(log.append_and_commit(&RECORD).map(drop)?)),
            &mut || together(&|| okaywal_entry(&wal, 1)),
            &mut || Ok(zeroed.commits(each, &RECORD)? * f64::from(u8::try_from(threads)?)),
        ],
    )?;
    log.close()?;
    wal.shutdown()?;
    ours_holds(dir, total).and(okaywal_holds(dir, total)).map(|()| laps)
}

pub(crate) fn commit_one(dir: &Path) -> Result<Vec<Lap>> {
    // Enough that each round pays for ours to zero ahead.
    commits(dir, 1, 2000)
}

pub(crate) fn commit_eight(dir: &Path) -> Result<Vec<Lap>> {
    commits(dir, 8, 500)
}

fn megabytes_per_second(records: usize, work: impl FnOnce() -> Result) -> Result<f64> {
    Ok(rate(records * RECORD.len(), work)? / 1e6)
}

fn write_ours(log: &Log, records: usize) -> Result {
    (0..records).try_for_each(|_| log.append(&RECORD).map(drop))?;
    Ok(log.commit()?)
}

fn write_raw(mut file: &File, records: usize) -> Result {
    let chunk = RECORD.repeat(MIB / RECORD.len());
    (0..records * RECORD.len() / MIB).try_for_each(|_| file.write_all(&chunk))?;
    Ok(file.sync_data()?)
}

pub(crate) fn append(dir: &Path) -> Result<Vec<Lap>> {
    const RECORDS: usize = 64 * MIB / RECORD.len();
    let in_scratch = |work: &dyn Fn(&Path) -> Result<f64>| {
        let rate = work(tempfile::tempdir_in(dir)?.path());
        // Or the next contestant's sync would pay for removing this one's files.
        File::open(dir)?.sync_all()?;
        rate
    };
    race(
        11,
        &mut [
            &mut || {
                in_scratch(&|dir| {
                    // The same buffer as the peer has.
                    let options = LogOptions::new().buffer_size(MIB);
                    let log = Log::open(&Fs::os(), dir.join("ours"), options)?;
                    let rate = megabytes_per_second(RECORDS, || write_ours(&log, RECORDS))?;
                    log.close()?;
                    ours_holds(dir, RECORDS).map(|()| rate)
                })
            },
            &mut || {
                in_scratch(&|dir| {
                    let (wal, _) = okaywal(dir, MIB)?;
                    let rate = megabytes_per_second(RECORDS, || okaywal_entry(&wal, RECORDS))?;
                    wal.shutdown()?;
                    okaywal_holds(dir, RECORDS).map(|()| rate)
                })
            },
            &mut || {
                in_scratch(&|dir| {
                    let file = File::create_new(dir.join("raw"))?;
                    megabytes_per_second(RECORDS, || write_raw(&file, RECORDS))
                })
            },
        ],
    )
}

pub(crate) fn recover(dir: &Path) -> Result<Vec<Lap>> {
    const RECORDS: usize = 256 * MIB / RECORD.len();
    write_ours(&ours(dir)?, RECORDS)?;
    let (wal, _) = okaywal(dir, MIB)?;
    (0..RECORDS / 4096).try_for_each(|_| okaywal_entry(&wal, 4096))?;
    wal.shutdown()?;
    write_raw(&File::create_new(dir.join("raw"))?, RECORDS)?;
    let mut chunk = vec![0; MIB / 4];
    let sum = crc32c::crc32c(&RECORD.repeat(chunk.len() / RECORD.len()));
    let mut read_raw = || {
        let mut file = File::open(dir.join("raw"))?;
        for _ in 0..RECORDS * RECORD.len() / chunk.len() {
            file.read_exact(&mut chunk)?;
            assert_eq!(crc32c::crc32c(&chunk), sum);
        }
        Ok(())
    };
    race(
        5,
        &mut [
            &mut || megabytes_per_second(RECORDS, || ours_holds(dir, RECORDS)),
            &mut || megabytes_per_second(RECORDS, || okaywal_holds(dir, RECORDS)),
            &mut || megabytes_per_second(RECORDS, &mut read_raw),
        ],
    )
}

/// A closed log in segments of 16 MiB that holds so many MiB, and the LSN of each record.
fn closed_log(path: &Path, mib: usize) -> Result<Vec<Lsn>> {
    let log = Log::open(&Fs::os(), path, LogOptions::new().segment_size(16 * MIB as u64))?;
    let lsns = (0..mib * MIB / RECORD.len()).map(|_| log.append(&RECORD));
    let lsns = lsns.collect::<wreckon::Result<_>>()?;
    log.close()?;
    Ok(lsns)
}

/// A lazy open and one commit, on a long log beside a short one.
pub(crate) fn reopen(dir: &Path) -> Result<Vec<Lap>> {
    const OPENS: usize = 20;
    let (long, short) = (dir.join("long"), dir.join("short"));
    closed_log(&long, 1024).and(closed_log(&short, 10))?;
    let opens = |path: &Path| {
        let mut seconds = 0.0;
        for _ in 0..OPENS {
            let began = Instant::now();
            let log = Log::open(&Fs::os(), path, LogOptions::new().lazy(true))?;
            let lsn = log.append_and_commit(&RECORD)?;
            seconds += began.elapsed().as_secs_f64();
            assert_eq!(log.get(lsn)?, RECORD);
            log.close()?;
        }
        Ok(f64::from(u8::try_from(OPENS)?) / seconds)
    };
    race(11, &mut [&mut || opens(&long), &mut || opens(&short)])
}

/// Random records by their LSNs, beside `pread` of the same bytes from files that are open.
pub(crate) fn get(dir: &Path) -> Result<Vec<Lap>> {
    const READS: usize = 200_000;
    const HEADER: u64 = 24;
    let path = dir.join("log");
    let mut lsns = closed_log(&path, 128)?;
    let log = Log::open(&Fs::os(), &path, LogOptions::new())?;
    let size = log.segment_size().ok_or("the log has segments")?;
    // A record that spans two segments would take the peer two reads.
    lsns.retain(|lsn| lsn.0 % size + HEADER + RECORD.len() as u64 <= size);
    let segments =
        (0..log.end().0.div_ceil(size)).map(|it| File::open(path.join(format!("{it:020}.wal"))));
    let segments = segments.collect::<io::Result<Vec<_>>>()?;
    let reads = |read: &dyn Fn(Lsn) -> Result<bool>| {
        let mut keys = SmallRng::seed_from_u64(1);
        rate(READS, || {
            for _ in 0..READS {
                assert!(read(lsns[keys.random_range(0..lsns.len())])?);
            }
            Ok(())
        })
    };
    let bare = |lsn: Lsn| {
        let mut record = [0; RECORD.len()];
        segments[usize::try_from(lsn.0 / size)?]
            .read_exact_at(&mut record, lsn.0 % size + HEADER)?;
        Ok(record == RECORD)
    };
    race(11, &mut [&mut || reads(&|lsn| Ok(log.get(lsn)? == RECORD)), &mut || reads(&bare)])
}
