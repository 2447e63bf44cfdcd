//! Goes through the records of a log or the pages of a database, and copies them if asked to.

use std::path::Path;

use super::report::{Keep, LogSummary, PageSummary, Salvage};
use crate::batch::WriteBatch;
use crate::dir::Entry;
use crate::error::{Error, Result};
use crate::format::{Kind, PageNo};
use crate::log::open::LockedLog;
use crate::log::survey::{ExaminedLog, Item};
use crate::log::{LogOptions, SyncLevel};
use crate::pager::survey::Survey;
use crate::pager::{Pager, PagerOptions, Transaction};
use crate::vfs::Fs;

#[derive(Clone, Copy)]
pub(super) enum Task<'a> {
    Inspect,
    Verify,
    Salvage(&'a Path, Keep),
}

pub(super) fn examine_records(
    fs: &Fs,
    examined: &ExaminedLog,
    task: Task<'_>,
    outcome: &mut Salvage,
) -> Result<()> {
    let (kind, log) = (outcome.source.kind, &examined.log);
    let copy = if let Task::Salvage(out, keep) = task {
        let segment_size = log.space.segment_size();
        let options = LogOptions { segment_size, ..LogOptions::EXAMINE.read_only(false) };
        let copy = LockedLog::open(&Entry::resolve(fs, out)?, options, kind)?;
        Some((copy.scan(|_| Ok::<_, Error>(()))?.recover()?, keep))
    } else {
        None
    };
    let (mut batch, mut broken) = (WriteBatch::new(), false);
    let tail = examined.survey(|item| {
        let error = match item {
            Item::Damaged(error) => error,
            Item::DamagedMarker(error) => return outcome.source.note(error),
            Item::Intact(record) if kind == Kind::Batch && batch.assign(record.data).is_err() => {
                log.malformed(record.lsn)
            }
            Item::Intact(record) => {
                match &copy {
                    Some((_, Keep::Prefix)) if broken => outcome.left += 1,
                    Some((copy, _)) => copy.append(record.data).map(|_| outcome.copied += 1)?,
                    None => {}
                }
                return Ok(());
            }
        };
        broken = true;
        outcome.source.note(error)
    })?;
    outcome.source.log = Some(LogSummary::new(log, log.report(&tail)));
    copy.map_or(Ok(()), |(copy, _)| copy.close())
}

pub(super) fn examine_pages(
    fs: &Fs,
    survey: &Survey,
    task: Task<'_>,
    outcome: &mut Salvage,
) -> Result<()> {
    /// Bounds the WAL of the copy.
    const PAGES_PER_COMMIT: u32 = 1024;
    let (page_size, page_count) = (survey.page_size(), survey.page_count());
    outcome.source.log =
        survey.wal.as_ref().map(|(wal, recovery)| LogSummary::new(&wal.log, *recovery));
    outcome.source.pages =
        Some(PageSummary { page_size, page_count, commits_in_wal: survey.commits });
    outcome.left = survey.commits_stranded;

    let mut copy = match task {
        Task::Inspect => return Ok(()),
        Task::Verify => None,
        Task::Salvage(out, _) => Some(Pager::open(
            fs,
            out,
            PagerOptions::new().page_size(page_size).sync(SyncLevel::Normal),
        )?),
    };
    let mut page = 0;
    while page < page_count {
        let mut transaction = copy.as_mut().map(Pager::begin).transpose()?;
        let end = page_count.min(page.saturating_add(PAGES_PER_COMMIT));
        while page < end {
            let run = survey.run_from(PageNo(page));
            let contents = match survey.read(PageNo(page)) {
                Ok(contents) => {
                    outcome.copied += u64::from(run);
                    contents
                }
                Err(error) => {
                    outcome.source.note(error)?;
                    outcome.zeroed += u64::from(run);
                    None
                }
            };
            if let Some(transaction) = &mut transaction {
                transaction.resize(page + run)?;
                transaction.write(PageNo(page), contents.as_deref().unwrap_or_default())?;
            }
            page += run;
        }
        transaction.map_or(Ok(()), Transaction::commit)?;
    }
    copy.map_or(Ok(()), Pager::close)
}
