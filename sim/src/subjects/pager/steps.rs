//! What the pager's subject does within one transaction, and the pages that it writes.

use wreckon::PageNo;
use wreckon::pager::{Page, Transaction};

use crate::choice::dice::Dice;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Result, WrongData};
use crate::subjects::checks::{expect_eq, expect_refusal};
use crate::subjects::payload::{Payloads, draw_tag, tag_of};

/// How deep savepoints nest.
const SAVEPOINTS_MAX: u32 = 2;
/// How many savepoints [`draw_statements`] puts in a row: more than `draw_steps` ever does.
const STATEMENTS: usize = 12;

/// The tag that each page's bytes follow from.
pub(super) type Tags = Vec<u8>;

#[derive(Clone, Debug)]
pub(in crate::subjects) enum Step {
    /// Gives a page a tag, first growing the database if it is too short.
    Write(u32, u8),
    /// Does that to every page before this number.
    Fill(u32, u8),
    Resize(u32),
    Read(u32),
    /// These steps under a savepoint, which is then released or rolled back.
    Release(Vec<Step>),
    Undo(Vec<Step>),
}

impl Step {
    pub(super) fn predict(&self, tags: &mut Tags) {
        match *self {
            Self::Write(page, tag) => {
                tags.resize(tags.len().max(page as usize + 1), 0);
                tags[page as usize] = tag;
            }
            Self::Fill(end, tag) => (0..end).for_each(|page| Self::Write(page, tag).predict(tags)),
            Self::Resize(count) => tags.resize(count as usize, 0),
            Self::Release(ref steps) => steps.iter().for_each(|step| step.predict(tags)),
            Self::Read(_) | Self::Undo(_) => {}
        }
    }
}

/// Draws the steps of a transaction on a database of so many `pages`, which may grow to `most`.
pub(super) fn draw_steps(dice: &mut Dice<'_>, pages: usize, most: u32, depth: u32) -> Vec<Step> {
    let page = |dice: &mut Dice<'_>, bound: u64| u32::try_from(dice.below(bound)).unwrap_or(0);
    let near = u64::from(most).min(pages as u64 + 3);
    let (count, nests) = (if dice.one_in(4) { 9 } else { 3 }, u32::from(depth < SAVEPOINTS_MAX));
    (0..=dice.below(count))
        .map(|_| match dice.weighted(&[24, 3, 3, 1, nests, 2 * nests]) {
            0 => Step::Write(page(dice, near), draw_tag(dice)),
            1 => Step::Resize(page(dice, near)),
            2 => Step::Read(page(dice, near)),
            3 => Step::Fill(page(dice, most.into()), draw_tag(dice)),
            4 => Step::Release(draw_steps(dice, pages, most, depth + 1)),
            _ => Step::Undo(draw_steps(dice, pages, most, depth + 1)),
        })
        .collect()
}

/// Draws a transaction as a query engine makes one: each write has a savepoint of its own.
pub(super) fn draw_statements(dice: &mut Dice<'_>, pages: u32) -> Vec<Step> {
    let statement = |dice: &mut Dice<'_>| {
        let page = u32::try_from(dice.below(pages.into())).unwrap_or(0);
        let write = vec![Step::Write(page, draw_tag(dice))];
        if dice.one_in(2) { Step::Undo(write) } else { Step::Release(write) }
    };
    (0..STATEMENTS).map(|_| statement(dice)).collect()
}

/// Takes steps in a transaction, and checks each answer that it gives.
pub(super) struct StepRunner<'a> {
    pub(super) payloads: &'a Payloads,
    pub(super) capacity: usize,
}

impl StepRunner<'_> {
    /// Takes `steps`, and does to `tags` what they should do to the transaction.
    pub(super) fn run(
        &self,
        transaction: &mut Transaction<'_>,
        steps: &[Step],
        tags: &mut Tags,
    ) -> Result {
        if steps.len() == STATEMENTS {
            reached("savepoint for each statement");
        }
        for step in steps {
            match *step {
                Step::Write(page, tag) => self.write(transaction, page..page + 1, tag)?,
                Step::Fill(end, tag) => self.write(transaction, 0..end, tag)?,
                Step::Resize(count) => transaction.resize(count)?,
                Step::Read(page) => match (tags.get(page as usize), transaction.read(PageNo(page)))
                {
                    (Some(tag), found) => expect_eq("a page", &page_tag(&found?)?, tag)?,
                    (None, found) => expect_refusal("reading past the end", found, |error| {
                        matches!(error, wreckon::Error::NoSuchPage { .. })
                    })?,
                },
                Step::Release(ref inner) | Step::Undo(ref inner) => {
                    let mut savepoint = transaction.savepoint();
                    self.run(&mut savepoint, inner, &mut tags.clone())?;
                    if matches!(step, Step::Release(_)) {
                        savepoint.release();
                    } else {
                        savepoint.rollback();
                        reached("rollback to a savepoint");
                    }
                }
            }
            step.predict(tags);
            expect_eq("the page count", &(transaction.page_count() as usize), &tags.len())?;
        }
        Ok(())
    }

    fn write(
        &self,
        transaction: &mut Transaction<'_>,
        pages: std::ops::Range<u32>,
        tag: u8,
    ) -> Result {
        let data = self.payloads.make(tag, used(tag, self.capacity))?;
        for page in pages {
            if page == transaction.page_count() {
                expect_eq("a new page's number", &transaction.push(&data)?, &PageNo(page))?;
            } else {
                transaction.resize(transaction.page_count().max(page + 1))?;
                transaction.write(PageNo(page), &data)?;
            }
        }
        Ok(())
    }
}

/// How much of a page a tag fills. One in four leaves zeros at the end, which the WAL leaves out.
fn used(tag: u8, capacity: usize) -> usize {
    if tag % 4 == 3 { capacity * usize::from(tag) / 256 } else { capacity }
}

fn page_tag(page: &[u8]) -> Result<u8> {
    let (data, rest) = page.split_at(used(page[0], page.len()));
    if rest.iter().fold(0, |any, byte| any | byte) != 0 {
        return Err(WrongData::new("a page does not end in the zeros that were written").into());
    }
    tag_of(data)
}

pub(super) fn read_tags(
    count: u32,
    read: impl Fn(PageNo) -> wreckon::Result<Page>,
) -> Result<Tags> {
    (0..count).map(|page| page_tag(&read(PageNo(page))?)).collect()
}
