//! Replay files: what they repeat, what they survive and what they refuse.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use wreckon_sim::{Replay, ReplayError, Seed, Verdict, zoo};

use crate::fixtures::{NO_DIR_SYNC, SOUND, saving, specimen, violation};

fn saved() -> String {
    violation(saving("db", NO_DIR_SYNC).run()).replay_text
}

#[test]
fn a_replay_file_and_a_seed_each_give_the_same_failure_again() {
    let test = specimen("adopted-frames").broken();
    let found = violation(test.clone().first_seed(40).run());
    assert_eq!(violation(test.clone().first_seed(found.seed).seeds(1).run()), found);

    let replayed = violation(test.replay(&found.replay_text.parse().unwrap()));
    assert_eq!(
        (replayed.replay_text, replayed.explanation),
        (found.replay_text, found.explanation)
    );
}

#[test]
fn each_specimen_has_a_saved_failure_that_still_reproduces() {
    let dir = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/replays/zoo");
    for specimen in zoo::specimens() {
        let replay = Replay::load(dir.join(format!("{}.replay", specimen.name()))).unwrap();
        assert_eq!(violation(specimen.broken().replay(&replay)).invariant, replay.invariant());
    }
}

#[test]
fn a_twin_does_not_build_on_a_truncation_that_a_killed_recovery_left_unsynced() {
    let text = include_str!("../../../corpus/replays/zoo/trusts-clean-cache+fixed.replay");
    let report = specimen("trusts-clean-cache").fixed().replay(&text.parse().unwrap());
    assert!(report.violations.is_empty() && report.crash_states == 3, "{report}");
}

#[test]
fn code_that_makes_other_calls_has_diverged_and_does_not_pass() {
    let report = saving("db", SOUND).replay(&saved().parse().unwrap());
    assert_eq!(report.verdict, Verdict::Inconclusive);
    assert!(report.reason.unwrap().starts_with("diverged"));
}

#[test]
fn a_decision_that_was_changed_or_lost_does_not_pass() {
    let text = saved().replace(" lose 1", " lose 0");
    assert_eq!(
        saving("db", NO_DIR_SYNC).replay(&text.parse().unwrap()).verdict,
        Verdict::Inconclusive
    );
}

#[test]
fn it_loads_as_editors_and_windows_save_it() {
    let (text, dir) = (saved(), tempfile::tempdir().unwrap());
    let wide = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let seed = format!("seed {}\n", text.parse::<Replay>().unwrap().seed());
    for bytes in [
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        format!("\u{feff}{text}").into_bytes(),
        format!("\n \n{}\n\n", text.replace('\n', "  \n\n")).into_bytes(),
        text.trim_end().into(),
        text.replace(&seed, &seed.replace(' ', " 0x")).into_bytes(),
        wide,
    ] {
        std::fs::write(dir.path().join("a"), bytes).unwrap();
        assert_eq!(Replay::load(dir.path().join("a")).unwrap().to_string(), text);
    }
}

#[test]
fn a_damaged_file_is_refused_with_its_line_number() {
    let text = saved();
    let line_of = |word| 1 + text.lines().position(|line| line.contains(word)).unwrap();
    let lines = text.lines().count();
    for (damaged, line, reason) in [
        (String::new(), 1, "not a replay file"),
        (text.replace("replay 2", "replay 3"), 1, "version 3"),
        (text.replace("posix", "fat"), line_of("posix"), "the valid ones are posix"),
        (text.replace(" 512 ", " 500 "), line_of("posix"), "powers of two"),
        (text.replace(" lose ", " loose "), line_of(" lose "), "unknown decision"),
        (text.replace(" lose 1", " lose x"), line_of(" lose "), "invalid digit"),
        (text[..text.rfind("end").unwrap()].to_owned(), lines, "ends too soon"),
        (text.replace("\n1.0.0 power-loss 1", ""), lines - 1, "decisions were saved"),
        (text.clone() + "more", lines + 1, "after the end"),
    ] {
        let error = damaged.parse::<Replay>().unwrap_err();
        assert!(matches!(error, ReplayError::Damaged { line: it, .. } if it == line), "{error}");
        assert!(error.to_string().contains(reason), "{error}");
    }
}

#[test]
fn seeds_are_read_in_decimal_and_in_hex() {
    for text in ["8191", "0x1fff", "0X1FFF", " 8_191 "] {
        assert_eq!(text.parse(), Ok(Seed(8191)));
    }
    assert!("-1".parse::<Seed>().is_err() && "0x".parse::<Seed>().is_err());
}

#[test]
fn no_bytes_make_a_sound_store_fail_and_some_catch_a_broken_one() {
    let specimen = specimen("append-after-tear");
    let run = |test: wreckon_sim::CrashTest| {
        let config =
            Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
        let config = Config { max_shrink_iters: 0, ..config };
        TestRunner::new(config).run(&prop::collection::vec(any::<u8>(), 0..400), |bytes| {
            prop_assert!(test.run_bytes(&bytes).violations.is_empty());
            Ok(())
        })
    };
    assert!(run(specimen.fixed()).is_ok());
    assert!(run(specimen.broken()).is_err());
}
