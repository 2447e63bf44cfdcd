//! The budget goes to what is rare, a pass says what it covered, and one bug does not hide another.

use crate::{Ran, exec, has, once_saved, python};

/// 300 synced records, and `RARE` after one of them.
const LONG_RUN: &str = "f = open('log', O_WRONLY | O_CREAT); fsync(d)
for n in range(300):
    write(f, b'x'); fsync(f); save()
    if n == 272: RARE";

#[test]
fn a_missing_sync_and_an_ignored_error_are_found_late_in_a_long_run() {
    if !has("python3") {
        return;
    }
    let replace = "g = open('tmp', O_WRONLY | O_CREAT); write(g, b'new'); SYNC; rename('tmp', 'f')";
    let with = |sync, options| {
        let run = LONG_RUN.replace("RARE", &replace.replace("SYNC", sync));
        exec("printf old >f", &python(&run), "grep -Eqx 'old|new' f", options)
    };
    with("pass", "--max-states 40").expect(1, "sync tmp");
    with("__import__('ctypes').CDLL(None).fsync(g)", "--faults fsync,drop --max-states 60")
        .expect(1, "FAILED");
    let coverage = |ran: Ran| {
        let coverage = &ran.report["searches"][0]["coverage"];
        ["kinds", "kinds_tried"].map(|key| coverage[key].as_u64().unwrap())
    };
    let [kinds, tried] = coverage(with("fsync(g)", "--max-states 60").expect(0, "pass"));
    assert_eq!(kinds, tried);
    let [kinds, tried] = coverage(with("fsync(g)", "--max-states 3").expect(0, "warning"));
    assert!(tried < kinds);
}

#[test]
fn keep_going_reports_each_cause_and_an_accepted_one_does_not_fail() {
    let run = "printf 1 1<>a; printf 1 1<>b; echo saved";
    let with = |options: &str| {
        exec("printf 0 >a; printf 0 >b", run, &once_saved("[ $(cat a b) = 11 ]"), options)
    };
    let both = with("--keep-going").expect(1, "violation").report;
    let ids: Vec<_> = both["violations"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["id"].as_str().unwrap())
        .collect();
    assert_eq!(ids.len(), 2, "{both}");
    assert_eq!(
        with(&format!("--accept {}", ids[0])).expect(1, "").report["violations"][0]["id"],
        ids[1]
    );
    with(&format!("--accept {} --accept {}", ids[0], ids[1])).expect(0, "pass");
}

#[test]
fn a_program_whose_many_changes_give_few_images_is_searched_to_an_end() {
    if has("python3") {
        let run = "for n in range(1500): close(open('lock', O_CREAT)); unlink('lock')\nsave()";
        exec("", &python(run), "true", "--max-states 1000").expect(0, "pass");
    }
}
