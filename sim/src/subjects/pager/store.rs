//! An open database beside the tags that it should hold, and the checks of its answers.

use wreckon::pager::{Checkpoint, Snapshot};
use wreckon::{PageNo, Pager, PagerOptions};

use super::steps::{Step, StepRunner, Tags, read_tags};
use crate::disk::control::disk::Disk;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Result, WrongData};
use crate::subjects::checks::{expect_eq, expect_stopped, reports_damage};
use crate::subjects::copies::{COPY, copy_files, with_backup};
use crate::subjects::payload::{MEGABYTES, Payloads};
use crate::subjects::place::Place;
use crate::subjects::settings::Options;

#[derive(Debug)]
pub(in crate::subjects) struct Store {
    pub(super) pager: Pager,
    pub(super) options: Options,
    pub(super) place: Place,
    pub(super) payloads: Payloads,
    /// What the database, and each snapshot, should hold.
    pub(super) tags: Tags,
    pub(super) snapshots: Vec<(Snapshot, Tags)>,
    /// Until the first read, `tags` is what was read on opening.
    pub(super) fresh: bool,
    /// Whether a write or a sync has failed.
    pub(super) has_stopped: bool,
}

pub(super) fn tags_of(pager: &Pager) -> Result<Tags> {
    read_tags(pager.page_count(), |page| pager.read(page))
}

pub(super) fn check_snapshots(snapshots: &[(Snapshot, Tags)]) -> Result {
    snapshots.iter().try_for_each(|(snapshot, expected)| {
        let found = read_tags(snapshot.page_count(), |page| snapshot.read(page))?;
        expect_eq("a snapshot", &found, expected)
    })
}

impl Store {
    pub(super) fn transact(&mut self, steps: &[Step], commit: bool) -> Result {
        let written = self.pager.stats().wal.bytes_written;
        let runner = StepRunner { payloads: &self.payloads, capacity: self.pager.page_capacity() };
        let (mut transaction, mut tags) = (self.pager.begin()?, self.tags.clone());
        runner.run(&mut transaction, steps, &mut tags)?;
        if commit {
            transaction.commit()?;
            self.tags = tags;
            self.place.mark_commit();
        } else {
            transaction.rollback();
        }
        if self.pager.stats().wal.bytes_written - written >= MEGABYTES as u64 {
            reached("megabytes unsynced");
        }
        Ok(())
    }

    pub(super) fn checkpoint(&mut self) -> Result<Ack> {
        if self.pager.checkpoint()? == Checkpoint::Done {
            return Ok(self.options.synced());
        }
        if self.snapshots.is_empty() {
            return Err(WrongData::new("a checkpoint was deferred with no snapshot open").into());
        }
        Ok(Ack::Buffered)
    }

    pub(super) fn take_snapshot(&mut self) {
        self.snapshots.push((self.pager.snapshots().latest(), self.tags.clone()));
    }

    pub(super) fn drop_oldest_snapshot(&mut self) -> Result {
        let oldest = ..self.snapshots.len().min(1);
        check_snapshots(&self.snapshots.drain(oldest).collect::<Vec<_>>())
    }

    pub(super) fn back_up(&self) -> Result {
        let oldest = self.snapshots.first();
        let copy = with_backup(
            |fs| oldest.map_or_else(|| self.pager.backup(fs, COPY), |(it, _)| it.backup(fs, COPY)),
            |disk| tags_of(&Pager::open(&disk.fs(), COPY, PagerOptions::new().read_only(true))?),
        )?;
        expect_eq("a backup", &copy, oldest.map_or(&self.tags, |(_, tags)| tags))
    }

    /// Syncs the database, and opens a sparse copy of it on a spare disk. When that disk has filled
    /// up, the copy must still be able to give space back.
    pub(super) fn shrink_sparse_copy(&self, options: PagerOptions) -> Result {
        self.pager.sync()?;
        let disk = Disk::new();
        for suffix in ["", "-wal"] {
            let (from, to) = (self.place.path() + suffix, COPY.to_owned() + suffix);
            copy_files((&self.place.fs, &from), (&disk.fs(), &to))?;
        }
        let shrink = || {
            let mut pager = Pager::open(&disk.fs(), COPY, options)?;
            expect_eq("its contents", &tags_of(&pager)?, &self.tags)?;
            if self.tags.len() > 1 {
                disk.fill(0);
                let mut transaction = pager.begin()?;
                transaction.resize(1)?;
                transaction.write(PageNo(0), &[])?;
                transaction.commit()?;
                expect_eq("its checkpoint", &pager.checkpoint()?, &Checkpoint::Done)?;
                expect_eq("what is left", &tags_of(&pager)?, &vec![0])?;
                reached("sparse copy on a full disk");
            }
            Ok(())
        };
        match shrink() {
            // A fault may have damaged what was copied.
            Err(error) if !reports_damage(&error) => {
                Err(WrongData::new(format!("in a sparse copy: {error}")).into())
            }
            result => result,
        }
    }

    /// Checks that the database refuses every call.
    pub(super) fn check_stopped(&mut self) -> Result {
        expect_stopped([
            ("begin", self.pager.begin().map(drop)),
            ("read", self.pager.read(PageNo(0)).map(drop)),
            ("a snapshot", self.pager.snapshot().read(PageNo(0)).map(drop)),
            ("sync", self.pager.sync()),
            ("checkpoint", self.pager.checkpoint().map(drop)),
        ])
    }
}
