//! What Linux does and does not promise: each broken program is caught, and its sound twin cleared.

use crate::{c_program, exec, exec_c, has, once_saved, python};

const NEW: &str = r#"[ "$(head -c 3 f)" = new ]"#;
/// Gives Python `c.NAME(...)` for the calls that it lacks.
const LIBC: &str = "import ctypes; c = ctypes.CDLL(None); c.mmap.restype = p = ctypes.c_void_p";

#[test]
fn a_sync_does_not_cover_what_is_written_while_it_runs() {
    let Some(program) = c_program("overlapping_sync", "") else { return };
    for way in ["thread", "process", "thread-msync", "process-syncfs"] {
        let setup = "truncate -s 12288 f";
        // A search sees one run. On a busy machine the write may fall outside every sync,
        // and that run has nothing to lose.
        let search = || exec_c(setup, &program, way, "--faults drop");
        let overlapped =
            (0..4).map(|_| search()).find(|ran| ran.report["violations"][0].is_object());
        overlapped.unwrap_or_else(search).expect(1, "LOST");
        exec_c(setup, &program, &format!("{way}-fixed"), "--faults drop").expect(0, "pass");
    }
}

#[test]
fn after_a_failed_sync_a_check_sees_the_page_both_cached_and_evicted() {
    let run = "printf new | dd of=f conv=notrunc,fsync status=none || : >failed";
    for unwanted in ["new", "old"] {
        let check = format!(r#"[ ! -e failed ] || [ "$(cat f)" != {unwanted} ]"#);
        let ran = exec("printf old >f", run, &check, "--faults fsync,kill").expect(1, "FAILED");
        assert_eq!(ran.text.contains("evict"), unwanted == "old", "{}", ran.text);
    }
}

#[test]
fn a_failed_sync_is_reported_once_through_each_open_of_the_file() {
    if !has("python3") {
        return;
    }
    let code = "f = open('f', O_RDWR); m = mmap.mmap(f, 3); BEFORE; write(f, b'new')\n\
                try: FIRST\nexcept OSError: pass\nSECOND; save()";
    for (before, first, second, status) in [
        ("g = open('f', O_RDONLY)", "fsync(f)", "fsync(g)", 0),
        ("g = open('f', O_RDONLY)", "fsync(g)", "m.flush()", 0),
        ("g = dup(f)", "fsync(f)", "fsync(g)", 1),
        ("pass", "fsync(f)", "fsync(open('f', O_RDONLY))", 1),
        ("pass", "m.flush()", "fsync(f)", 1),
    ] {
        let run = code.replace("BEFORE", before).replace("FIRST", first).replace("SECOND", second);
        println!("{run}");
        exec("printf old >f", &python(&run), &once_saved(NEW), "--faults fsync,drop")
            .expect(status, "fsync");
    }
}

#[test]
fn msync_covers_only_its_own_pages_and_nothing_through_a_read_only_descriptor() {
    if !has("python3") {
        return;
    }
    let setup = "yes old | head -c 20000 >f";
    let with = |code: &str| {
        let run = format!("{LIBC}\nf = open('f', O_RDWR); write(f, b'new')\n{code}\nsave()");
        exec(setup, &python(&run), &once_saved(NEW), "--faults drop")
    };
    let view =
        "assert c.msync(p(c.mmap(None, 1, mmap.PROT_READ, mmap.MAP_SHARED, FD, 0)), 1, 4) == 0";
    with(&view.replace("FD", "open('f', O_RDONLY)")).expect(1, "LOST");
    with(&view.replace("FD", "f")).expect(0, "pass");
    with("ftruncate(f, 9000); mmap.mmap(f, 9000).flush(4096, 4096)").expect(1, "LOST");
    with("ftruncate(f, 9000); mmap.mmap(f, 9000).flush(0, 1)").expect(0, "pass");
    with("ftruncate(f, 9000); pwrite(open('f', O_WRONLY | O_DSYNC), b'x', 5000)").expect(1, "LOST");
}

#[test]
fn a_synced_write_keeps_the_name_of_a_new_file_only_on_real_file_systems() {
    let run = "printf new | dd of=f oflag=dsync status=none && echo saved";
    exec("", run, &once_saved(NEW), "--profile xfs").expect(0, "pass");
    exec("", run, &once_saved(NEW), "--profile posix").expect(1, "create");
}

#[test]
fn a_full_disk_refuses_a_write_into_a_hole_but_not_into_space_that_the_file_has() {
    let run = "printf new | dd of=f conv=notrunc,nocreat status=none; echo saved";
    for (setup, before, profile, status) in [
        ("truncate -s 8192 f", "", "ext4", 1),
        ("yes | head -c 8192 >f", "fallocate -p -l 4096 f;", "ext4", 1),
        ("yes | head -c 8192 >f", "", "btrfs", 1),
        ("yes | head -c 8192 >f", "", "ext4", 0),
        ("head -c 8192 /dev/zero >f", "", "ext4", 0),
        (": >f", "fallocate -n -l 8192 f || exit;", "ext4", 0),
        (": >f", "fallocate -l 8192 f || exit;", "posix", 0),
    ] {
        let options = format!("--faults enospc --profile {profile}");
        println!("{setup}; {before} on {profile}");
        exec(setup, &format!("{before} {run}"), &once_saved(NEW), &options)
            .expect(status, "enospc");
    }
}

#[test]
fn a_kill_can_cut_a_write_short_between_pages_and_nowhere_else() {
    let with = |len: u32, lens: &str| {
        let run = format!("yes | dd of=f bs={len} count=1 iflag=fullblock status=none; echo saved");
        exec(": >f", &run, &format!("wc -c <f | grep -Eqx '{lens}'"), "--faults kill")
    };
    with(10_000, "0|10000")
        .expect(1, "killed in the middle of the write")
        .expect(1, "No added sync")
        .expect(1, "xfs, btrfs");
    with(10_000, "0|4096|8192|10000").expect(0, "pass");
    with(4096, "0|4096").expect(0, "pass");
}

#[test]
fn a_write_tears_within_a_sector_only_if_sectors_are_smaller() {
    let (run, check) = ("printf new 1<>f; sync; echo saved", "grep -Eqx 'old|new' f");
    exec("printf old >f", run, check, "").expect(0, "pass");
    exec("printf old >f", run, check, "--sector-size 1").expect(1, "TORN");
}

#[test]
fn stores_to_a_large_mapping_are_followed_however_it_came_about() {
    let Some(program) = c_program("mappings", "") else { return };
    for way in ["plain", "fork", "mremap", "mprotect", "munmap"] {
        let options = "--faults kill,drop --max-states 60";
        exec_c(": >f", &program, way, options).expect(1, "LOST");
        exec_c(": >f", &program, &format!("{way}-fixed"), options).expect(0, "pass");
    }
}

#[test]
fn a_mapping_that_a_thread_keeps_changing_is_seen_as_it_was_at_one_moment() {
    let Some(program) = c_program("busy_mapping", "") else { return };
    for size in ["small", "large"] {
        exec_c(": >f", &program, size, "--faults kill").expect(0, "pass");
    }
}

#[test]
fn asynchronous_io_is_refused_so_that_a_program_falls_back_and_the_report_says_so() {
    if has("python3") {
        let run = "import ctypes; c = ctypes.CDLL(None, use_errno=True)\n\
                   for number in (425, 206): assert c.syscall(number, 1, bytes(120)) < 0 and ctypes.get_errno() == 38\n\
                   open('f', O_CREAT); save()";
        exec("", &python(run), "true", "").expect(0, "warning: io_uring").expect(0, "io_setup");
    }
}
