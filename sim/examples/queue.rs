//! A durable queue with a consumer, and its crash test. Run `cargo run --example queue`.
//!
//! A message is a record of the log. The consumer follows the log, so it never sees a message that
//! a crash could take back. It acknowledges a message by dropping it from the log, and one that it
//! has not acknowledged is delivered again after a restart.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use wreckon::log::Follower;
use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, Lsn};
use wreckon_sim::{Ack, CrashTest, Dice, Faults, Result, Subject, WrongData};

struct Producer(Arc<Log>);

struct Consumer {
    log: Arc<Log>,
    follower: Follower,
    /// The message that was delivered and not yet acknowledged, and the LSN at which it ends.
    delivered: Option<(Vec<u8>, Lsn)>,
}

fn open(fs: &Fs, path: &Path) -> wreckon::Result<(Producer, Consumer)> {
    // Segments give their space back as the queue moves on. Real ones would be megabytes long.
    let log = Arc::new(Log::open(fs, path, LogOptions::new().segment_size(1024).lazy(true))?);
    let follower = log.follow(log.start())?;
    Ok((Producer(Arc::clone(&log)), Consumer { log, follower, delivered: None }))
}

impl Producer {
    fn send(&self, message: &[u8]) -> wreckon::Result<()> {
        self.0.append_and_commit(message).map(drop)
    }
}

impl Consumer {
    /// The oldest message that has not been acknowledged, if there is one within `timeout`.
    fn receive(&mut self, timeout: Duration) -> wreckon::Result<Option<&[u8]>> {
        if self.delivered.is_none() {
            let record = self.follower.next_record(timeout)?;
            self.delivered = record.map(|record| (record.data.to_vec(), record.end()));
        }
        Ok(self.delivered.as_ref().map(|(message, _)| &message[..]))
    }

    fn acknowledge(&mut self) -> wreckon::Result<()> {
        if let Some((_, end)) = self.delivered {
            self.log.truncate_before(end)?;
            self.delivered = None;
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
struct Queue;

#[derive(Debug)]
enum Op {
    Send(Vec<u8>),
    /// Receives and acknowledges a message, which the model expects to be this one.
    Consume(Option<Vec<u8>>),
}

impl Subject for Queue {
    type Store = (Producer, Consumer);
    type Op = Op;
    type Model = VecDeque<Vec<u8>>;

    fn generate(&self, dice: &mut Dice<'_>, model: &Self::Model) -> Op {
        if dice.one_in(3) {
            return Op::Consume(model.front().cloned());
        }
        Op::Send(vec![dice.pick(b"abc"); dice.size(0..400)])
    }

    fn predict(&self, model: &mut Self::Model, op: &Op) {
        match op {
            Op::Send(message) => model.push_back(message.clone()),
            Op::Consume(_) => drop(model.pop_front()),
        }
    }

    fn open(&self, fs: &Fs) -> Result<Self::Store> {
        Ok(open(fs, Path::new("queue"))?)
    }

    fn apply(&self, (producer, consumer): &mut Self::Store, op: &Op) -> Result<Ack> {
        match op {
            Op::Send(message) => producer.send(message)?,
            Op::Consume(expected) => {
                if consumer.receive(Duration::ZERO)? != expected.as_deref() {
                    return Err(WrongData::new("the wrong message was delivered").into());
                }
                consumer.acknowledge()?;
            }
        }
        Ok(Ack::Durable)
    }

    fn read(&self, (producer, _): &mut Self::Store) -> Result<Self::Model> {
        let (mut reader, mut messages) = (producer.0.read()?, VecDeque::new());
        while let Some(record) = reader.next_record()? {
            messages.push_back(record.data.to_vec());
        }
        Ok(messages)
    }

    fn faults(&self) -> Faults {
        Faults::STANDARD
    }

    fn cut_unvouched_tail(&self, (producer, _): &Self::Store) -> bool {
        producer.0.recovery().cut_tail()
    }
}

/// Passes three messages from one thread to another, on real files.
fn demonstrate() -> Result<Vec<String>> {
    let dir = tempfile::tempdir()?;
    let (producer, mut consumer) = open(&Fs::os(), &dir.path().join("queue"))?;
    let sender = std::thread::spawn(move || {
        ["one", "two", "three"].iter().try_for_each(|text| producer.send(text.as_bytes()))
    });
    let mut received = Vec::new();
    while received.len() < 3 {
        let message = consumer.receive(Duration::from_mins(1))?.ok_or("no message came")?;
        received.push(String::from_utf8(message.to_vec())?);
        consumer.acknowledge()?;
    }
    sender.join().map_err(|_| "the producer panicked")??;
    Ok(received)
}

fn main() -> Result {
    println!("received {:?}", demonstrate()?);
    let report = CrashTest::subject(Queue).run();
    println!("{report}");
    report.assert();
    Ok(())
}

#[test]
fn messages_pass_between_threads_in_order() {
    assert_eq!(demonstrate().unwrap(), ["one", "two", "three"]);
}

#[test]
fn the_queue_survives_every_default_fault() {
    CrashTest::subject(Queue).seeds(300).assert();
}
