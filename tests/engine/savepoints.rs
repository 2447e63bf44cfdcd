//! Savepoints, and what they cost.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use wreckon::pager::Transaction;
use wreckon::{PageNo, SyncLevel};

use crate::support::{Dir, SMALL_PAGES, commit_fills, fill_of, fills};

#[test]
fn a_rollback_to_a_savepoint_undoes_spilled_writes_and_shrinks() {
    for cache_size in [0, 1 << 20] {
        let dir = Dir::new();
        let mut pager = dir.pager(SMALL_PAGES.cache_size(cache_size)).unwrap();
        commit_fills(&mut pager, &[1, 2, 3]);
        let mut transaction = pager.begin().unwrap();
        (0..2).try_for_each(|page| transaction.write(PageNo(page), &[4; 508])).unwrap();
        let mut outer = transaction.savepoint();
        outer.push(&[5; 508]).unwrap();
        let mut inner = outer.savepoint();
        inner.resize(0).unwrap();
        (0..6).try_for_each(|_| inner.push(&[9; 508]).map(drop)).unwrap();
        inner.rollback();
        outer.release();
        transaction.commit().unwrap();
        assert_eq!(fills(&pager).unwrap(), [4, 4, 3, 5]);
        assert_eq!(fills(&dir.killed().pager(SMALL_PAGES).unwrap()).unwrap(), [4, 4, 3, 5]);
    }
}

#[test]
fn statements_that_are_rolled_back_beside_a_full_stage_do_not_spill_it_again() {
    for rewrites_a_staged_page in [false, true] {
        let dir = Dir::new();
        let mut pager = dir.pager(SMALL_PAGES.cache_size(4 * 16 * 512)).unwrap();
        let mut transaction = pager.begin().unwrap();
        (0..16).try_for_each(|_| transaction.push(&[1; 508]).map(drop)).unwrap();
        for _ in 0..100 {
            let mut savepoint = transaction.savepoint();
            if rewrites_a_staged_page {
                savepoint.write(PageNo(3), &[2; 508]).unwrap();
            }
            savepoint.push(&[2; 508]).unwrap();
        }
        transaction.commit().unwrap();
        assert_eq!((pager.stats().spills, fills(&pager).unwrap()), (1, vec![1; 16]));
    }
}

#[derive(Clone, Debug)]
enum Step {
    Write(u32, u8),
    Resize(u32),
    Savepoint(Vec<Step>, End),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Release,
    Rollback,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let plain = prop_oneof![
        4 => (0..6_u32, 0..4_u8).prop_map(|(page, fill)| Step::Write(page, fill)),
        1 => (0..7_u32).prop_map(Step::Resize),
    ];
    let step = plain.prop_recursive(3, 40, 6, |inner| {
        let end = prop_oneof![Just(End::Release), Just(End::Rollback)];
        (prop::collection::vec(inner, 0..6), end)
            .prop_map(|(steps, end)| Step::Savepoint(steps, end))
    });
    prop::collection::vec(step, 0..8)
}

fn run(transaction: &mut Transaction<'_>, steps: &[Step], model: &mut Vec<u8>) {
    for step in steps {
        match *step {
            Step::Write(page, _) if page >= transaction.page_count() => {}
            Step::Write(page, fill) => {
                transaction.write(PageNo(page), &[fill; 508]).unwrap();
                model[page as usize] = fill;
            }
            Step::Resize(count) => {
                transaction.resize(count).unwrap();
                model.resize(count as usize, 0);
            }
            Step::Savepoint(ref steps, end) => {
                let (mut savepoint, mut inner) = (transaction.savepoint(), model.clone());
                run(&mut savepoint, steps, &mut inner);
                if end == End::Release {
                    savepoint.release();
                    *model = inner;
                }
            }
        }
        let pages = (0..transaction.page_count()).map(|page| transaction.read(PageNo(page)));
        assert_eq!(pages.map(|page| fill_of(&page.unwrap())).collect::<Vec<_>>(), *model);
    }
}

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn nested_savepoints_act_as_copies_of_the_pages_would(steps in steps(), staged in 1..4_usize) {
        let (dir, mut model) = (Dir::new(), vec![1, 2, 3, 1]);
        let options = SMALL_PAGES.cache_size(4 * staged * 512).sync(SyncLevel::Off);
        let mut pager = dir.pager(options).unwrap();
        commit_fills(&mut pager, &model);
        let mut transaction = pager.begin().unwrap();
        run(&mut transaction, &steps, &mut model);
        transaction.commit().unwrap();
        prop_assert_eq!(&fills(&pager).unwrap(), &model);
        drop(pager);
        prop_assert_eq!(fills(&dir.pager(options).unwrap()).unwrap(), model);
    }
}
