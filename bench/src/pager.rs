//! The pager beside SQLite, each with 10,000 values of 4,000 bytes, all cached.

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rusqlite::Connection;
use wreckon::vfs::Fs;
use wreckon::{PageNo, Pager, PagerOptions};

use crate::log::Zeroed;
use crate::race::{Lap, Result, median, race, rate};

const VALUES: u32 = 10_000;
const VALUE: usize = 4000;
const CACHE: usize = 128 << 20;
/// SQLite's default threshold, in pages.
const CHECKPOINT_PAGES: u64 = 1000;

trait Store {
    fn put(&mut self, key: u32, value: &[u8]) -> Result;
    fn get(&mut self, key: u32, value: &mut [u8; VALUE]) -> Result;
}

impl Store for Pager {
    fn put(&mut self, key: u32, value: &[u8]) -> Result {
        let mut transaction = self.begin()?;
        transaction.write(PageNo(key), value)?;
        Ok(transaction.commit()?)
    }

    fn get(&mut self, key: u32, value: &mut [u8; VALUE]) -> Result {
        value.copy_from_slice(&self.read(PageNo(key))?[..VALUE]);
        Ok(())
    }
}

impl Store for Connection {
    fn put(&mut self, key: u32, value: &[u8]) -> Result {
        self.prepare_cached("update t set v = ?2 where id = ?1")?.execute((key, value))?;
        Ok(())
    }

    fn get(&mut self, key: u32, value: &mut [u8; VALUE]) -> Result {
        let mut select = self.prepare_cached("select v from t where id = ?1")?;
        select.query_row([key], |row| {
            value.copy_from_slice(row.get_ref(0)?.as_blob()?);
            Ok(())
        })?;
        Ok(())
    }
}

/// Memory, as the limit for reads.
impl Store for Vec<[u8; VALUE]> {
    fn put(&mut self, key: u32, value: &[u8]) -> Result {
        self[key as usize].copy_from_slice(value);
        Ok(())
    }

    fn get(&mut self, key: u32, value: &mut [u8; VALUE]) -> Result {
        value.copy_from_slice(&self[key as usize]);
        Ok(())
    }
}

fn first_value(key: u32) -> [u8; VALUE] {
    [key.to_le_bytes()[0]; VALUE]
}

fn ours(dir: &Path) -> Result<Pager> {
    let options = PagerOptions::new().cache_size(CACHE).checkpoint_after(CHECKPOINT_PAGES * 4096);
    let mut pager = Pager::open(&Fs::os(), dir.join("ours"), options)?;
    let mut transaction = pager.begin()?;
    (0..VALUES).try_for_each(|key| transaction.push(&first_value(key)).map(drop))?;
    transaction.commit()?;
    pager.checkpoint()?;
    Ok(pager)
}

/// SQLite in WAL mode at FULL. Like ours it holds its lock, which spares it system calls.
fn sqlite(dir: &Path) -> Result<Connection> {
    let db = Connection::open(dir.join("sqlite"))?;
    db.execute_batch(&format!(
        "pragma locking_mode = exclusive; pragma journal_mode = wal; pragma synchronous = full;
         pragma cache_size = -{}; pragma wal_autocheckpoint = {CHECKPOINT_PAGES};
         create table t(id integer primary key, v blob); begin",
        CACHE / 1024
    ))?;
    for key in 0..VALUES {
        db.execute("insert into t values(?1, ?2)", (key, &first_value(key)[..]))?;
    }
    db.execute_batch("commit; pragma wal_checkpoint(restart)")?;
    Ok(db)
}

/// A store, the keys that it will be asked for, and the byte that each value should be made of.
struct Client<S> {
    store: S,
    keys: SmallRng,
    expected: Vec<u8>,
    /// How long each commit took, in seconds.
    latencies: Vec<f64>,
}

impl<S: Store> Client<S> {
    fn new(store: S) -> Self {
        let expected = (0..VALUES).map(|key| first_value(key)[0]).collect();
        Self { store, keys: SmallRng::seed_from_u64(1), expected, latencies: Vec::new() }
    }

    /// A round of commits that spans two checkpoints.
    fn commits(&mut self) -> Result<f64> {
        const COMMITS: usize = 2000;
        rate(COMMITS, || {
            for _ in 0..COMMITS {
                let key = self.keys.random_range(0..VALUES);
                let byte = &mut self.expected[key as usize];
                *byte = byte.wrapping_add(1);
                let began = Instant::now();
                self.store.put(key, &[*byte; VALUE])?;
                self.latencies.push(began.elapsed().as_secs_f64());
            }
            Ok(())
        })
    }

    fn reads(&mut self) -> Result<f64> {
        const READS: usize = 200_000;
        let mut value = [0; VALUE];
        rate(READS, || {
            for _ in 0..READS {
                let key = self.keys.random_range(0..VALUES);
                self.store.get(key, black_box(&mut value))?;
                assert_eq!(value[VALUE - 1], self.expected[key as usize]);
            }
            Ok(())
        })
    }
}

pub(crate) fn commit(dir: &Path) -> Result<Vec<Lap>> {
    let (mut ours, mut peer) = (Client::new(ours(dir)?), Client::new(sqlite(dir)?));
    let mut zeroed = Zeroed::new(dir, 4 << 20)?;
    let mut limit = || zeroed.commits(1000, &[1; VALUE]);
    let laps = race(11, &mut [&mut || ours.commits(), &mut || peer.commits(), &mut limit])?;
    ours.reads().and(peer.reads()).map(|_| laps)
}

pub(crate) fn read(dir: &Path) -> Result<Vec<Lap>> {
    let (mut ours, mut peer) = (Client::new(ours(dir)?), Client::new(sqlite(dir)?));
    let mut memory = Client::new((0..VALUES).map(first_value).collect::<Vec<_>>());
    race(11, &mut [&mut || ours.reads(), &mut || peer.reads(), &mut || memory.reads()])
}

/// Commits of pages that are full of random bytes, of which the WAL can leave out nothing.
pub(crate) fn commit_full(dir: &Path) -> Result<Vec<Lap>> {
    fn commits(store: &mut impl Store, random: &mut SmallRng, value: &mut [u8]) -> Result<f64> {
        const COMMITS: usize = 2000;
        rate(COMMITS, || {
            (0..COMMITS).try_for_each(|_| {
                random.fill(&mut *value);
                store.put(random.random_range(0..VALUES), value)
            })
        })
    }
    let (mut ours, mut peer) = (ours(dir)?, sqlite(dir)?);
    let [mut our_keys, mut its_keys] = [1, 1].map(SmallRng::seed_from_u64);
    // A longer value would not fit in one of SQLite's pages.
    let (mut page, mut value) = (vec![0; ours.page_capacity()], [0; VALUE]);
    let mut our_round = || commits(&mut ours, &mut our_keys, &mut page);
    let mut its_round = || commits(&mut peer, &mut its_keys, &mut value);
    // A whole page and the least that says where it belongs.
    let mut zeroed = Zeroed::new(dir, 4 << 20)?;
    race(11, &mut [&mut our_round, &mut its_round, &mut || zeroed.commits(1000, &[1; 4100])])
}

/// The inverse of the 99.99th percentile of the time that a commit takes.
pub(crate) fn stall(dir: &Path) -> Result<Vec<Lap>> {
    fn round(client: &mut Client<impl Store>) -> Result<f64> {
        client.latencies.clear();
        (0..10).try_for_each(|_| client.commits().map(drop))?;
        let times = &mut client.latencies;
        times.sort_by(f64::total_cmp);
        Ok(1.0 / times[(times.len() * 9999).div_ceil(10_000) - 1])
    }
    let (mut ours, mut peer) = (Client::new(ours(dir)?), Client::new(sqlite(dir)?));
    let laps = race(5, &mut [&mut || round(&mut ours), &mut || round(&mut peer)])?;
    ours.reads().and(peer.reads()).map(|_| laps)
}

/// Prints how long commits take, those that wait for a checkpoint included.
pub(crate) fn stalls(dir: &Path) -> Result {
    let (mut ours, mut peer) = (Client::new(ours(dir)?), Client::new(sqlite(dir)?));
    race(15, &mut [&mut || ours.commits(), &mut || peer.commits()])?;
    println!("\n{:14}{:>9}{:>9}{:>13}{:>9}", "commit, in ms", "p50", "p99", "checkpoint", "max");
    for (name, mut times) in [("ours", ours.latencies), ("SQLite", peer.latencies)] {
        // The slowest commit of each thousand is the one that checkpointed.
        let stall = median(times.chunks(1000).map(|it| it.iter().copied().fold(0.0, f64::max)));
        times.sort_by(f64::total_cmp);
        let [p50, p99, max] =
            [50, 99, 100].map(|percent| 1e3 * times[(times.len() - 1) * percent / 100]);
        println!("{name:14}{p50:>9.3}{p99:>9.3}{:>13.2}{max:>9.2}", 1e3 * stall.unwrap_or(0.0));
    }
    Ok(())
}
