//! The storage that a Raft node needs, and its crash test. Run `cargo run --example raft_log`.
//!
//! Each entry is a record that starts with its index and its term. When a prefix is dropped, the
//! last entry of it stays behind, because Raft still needs its index and term. The vote is a small
//! file that is replaced whole.

use std::io::{self, ErrorKind};

use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, Lsn, SyncLevel};
use wreckon_sim::{Ack, CrashTest, Dice, Faults, Result, Subject};

const DIR: &str = "node/raft";
const LOG: &str = "node/raft/log";
const VOTE: &str = "node/raft/vote";

#[derive(Clone, Debug, PartialEq, Eq)]
struct Entry {
    index: u64,
    term: u64,
    command: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Vote {
    term: u64,
    candidate: u64,
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("{what} is damaged"))
}

/// Two numbers, and then any bytes.
fn encode(first: u64, second: u64, rest: &[u8]) -> Vec<u8> {
    [&first.to_le_bytes(), &second.to_le_bytes(), rest].concat()
}

fn decode(bytes: &[u8]) -> Option<(u64, u64, &[u8])> {
    let (first, rest) = bytes.split_first_chunk()?;
    let (second, rest) = rest.split_first_chunk()?;
    Some((u64::from_le_bytes(*first), u64::from_le_bytes(*second), rest))
}

impl Entry {
    fn decode(bytes: &[u8]) -> io::Result<Self> {
        let (index, term, command) = decode(bytes).ok_or_else(|| damaged("an entry"))?;
        Ok(Self { index, term, command: command.to_vec() })
    }
}

impl Vote {
    fn encode(self) -> Vec<u8> {
        let checksum = crc32c::crc32c(&encode(self.term, self.candidate, &[]));
        encode(self.term, self.candidate, &checksum.to_le_bytes())
    }

    fn decode(bytes: &[u8]) -> io::Result<Self> {
        let vote = decode(bytes).map(|(term, candidate, _)| Self { term, candidate });
        vote.filter(|vote| vote.encode() == bytes).ok_or_else(|| damaged("the vote"))
    }
}

struct RaftStore {
    fs: Fs,
    log: Log,
    /// The index of the first entry, and the LSN of each.
    first: u64,
    lsns: Vec<Lsn>,
    /// `None` once saving it has failed, since the disk may then hold either vote.
    vote: Option<Vote>,
}

impl RaftStore {
    fn open(fs: &Fs) -> io::Result<Self> {
        fs.create_dir_all(DIR)?;
        // A killed process may have replaced the vote without making that durable.
        fs.sync_dir(DIR)?;
        let vote = if fs.exists(VOTE)? { Vote::decode(&fs.read(VOTE)?)? } else { Vote::default() };
        // A node must never forget an entry that it has acknowledged, even if the disk damages it.
        let options = LogOptions::new().segment_size(2048).sync(SyncLevel::Extra);
        let (mut first, mut lsns) = (None, Vec::new());
        let log = Log::open_and_replay(fs, LOG, options, |record| {
            first.get_or_insert(Entry::decode(record.data)?.index);
            lsns.push(record.lsn);
            io::Result::Ok(())
        })?;
        Ok(Self { fs: fs.clone(), log, first: first.unwrap_or(1), lsns, vote: Some(vote) })
    }

    fn vote(&self) -> io::Result<Vote> {
        self.vote.ok_or_else(|| io::Error::other("saving the vote failed; the node must restart"))
    }

    fn save_vote(&mut self, vote: Vote) -> io::Result<()> {
        self.vote = None;
        self.fs.replace(VOTE, vote.encode())?;
        self.vote = Some(vote);
        Ok(())
    }

    fn next_index(&self) -> u64 {
        self.first + self.lsns.len() as u64
    }

    /// Where in `lsns` the entry with `index` is, if the log holds it.
    fn position(&self, index: u64) -> Option<usize> {
        usize::try_from(index.checked_sub(self.first)?).ok().filter(|at| *at < self.lsns.len())
    }

    fn get(&self, index: u64) -> io::Result<Option<Entry>> {
        let Some(at) = self.position(index) else { return Ok(None) };
        Entry::decode(&self.log.get(self.lsns[at])?).map(Some)
    }

    /// Appends the entries of one message from the leader. A crash keeps all of them or none.
    fn append(&mut self, term: u64, commands: &[Vec<u8>]) -> io::Result<()> {
        let entries =
            (self.next_index()..).zip(commands).map(|(index, it)| encode(index, term, it));
        self.lsns.extend(self.log.append_all(&entries.collect::<Vec<_>>())?);
        Ok(self.log.commit()?)
    }

    /// Cuts the entries after `index`, which conflict with the leader's.
    fn cut_after(&mut self, index: u64) -> io::Result<()> {
        if let Some(at) = self.position(index) {
            self.log.truncate_after(self.lsns[at])?;
            self.lsns.truncate(at + 1);
        }
        Ok(())
    }

    /// Drops the entries before `index`, which is the last that a snapshot covers.
    fn drop_before(&mut self, index: u64) -> io::Result<()> {
        if let Some(at) = self.position(index) {
            self.log.truncate_before(self.lsns[at])?;
            self.lsns.drain(..at);
            self.first = index;
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
struct Raft;

#[derive(Debug)]
enum Op {
    Append(u64, Vec<Vec<u8>>),
    CutAfter(u64),
    DropBefore(u64),
    SaveVote(Vote),
}

impl Subject for Raft {
    type Store = RaftStore;
    type Op = Op;
    type Model = (Vote, Vec<Entry>);

    fn generate(&self, dice: &mut Dice<'_>, (vote, entries): &Self::Model) -> Op {
        let index = entries.get(dice.size(0..entries.len() + 1)).map_or(0, |entry| entry.index);
        let command = |dice: &mut Dice<'_>| vec![dice.pick(b"xyz"); dice.size(0..300)];
        match dice.weighted(&[5, 1, 1, 2]) {
            0 => Op::Append(vote.term, (0..dice.size(1..4)).map(|_| command(dice)).collect()),
            1 => Op::CutAfter(index),
            2 => Op::DropBefore(index),
            _ => Op::SaveVote(Vote { term: vote.term + 1, candidate: dice.below(3) }),
        }
    }

    fn predict(&self, (vote, entries): &mut Self::Model, op: &Op) {
        let holds = |index| entries.iter().any(|entry| entry.index == index);
        match *op {
            Op::Append(term, ref commands) => {
                let next = entries.last().map_or(1, |last| last.index + 1);
                let new = (next..).zip(commands.clone());
                entries.extend(new.map(|(index, command)| Entry { index, term, command }));
            }
            Op::CutAfter(index) if holds(index) => entries.retain(|entry| entry.index <= index),
            Op::DropBefore(index) if holds(index) => entries.retain(|entry| entry.index >= index),
            Op::CutAfter(_) | Op::DropBefore(_) => {}
            Op::SaveVote(new) => *vote = new,
        }
    }

    fn open(&self, fs: &Fs) -> Result<RaftStore> {
        Ok(RaftStore::open(fs)?)
    }

    fn apply(&self, store: &mut RaftStore, op: &Op) -> Result<Ack> {
        // A node that is unsure of either half of its state must not act at all.
        store.vote()?;
        store.log.commit()?;
        match *op {
            Op::Append(term, ref commands) => store.append(term, commands)?,
            Op::CutAfter(index) => store.cut_after(index)?,
            Op::DropBefore(index) => store.drop_before(index)?,
            Op::SaveVote(vote) => store.save_vote(vote)?,
        }
        Ok(Ack::Sealed)
    }

    fn read(&self, store: &mut RaftStore) -> Result<Self::Model> {
        let entries = (store.first..store.next_index()).filter_map(|it| store.get(it).transpose());
        Ok((store.vote()?, entries.collect::<io::Result<_>>()?))
    }

    fn faults(&self) -> Faults {
        Faults::STANDARD
    }
}

fn main() {
    let report = CrashTest::subject(Raft).run();
    println!("{report}");
    report.assert();
}

#[test]
fn the_store_survives_every_default_fault() {
    CrashTest::subject(Raft).seeds(300).assert();
}
