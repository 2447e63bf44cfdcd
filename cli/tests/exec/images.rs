//! A crash image has all that a crash leaves, at the same path, and nothing that a check left.

use crate::{Home, Ran, exec, has, is_root, once_saved, python};

#[test]
fn every_command_sees_the_directory_at_one_path_and_so_does_a_replay() {
    let home = Home::new();
    let run = r#"ln -s "$PWD/f" link; sync; echo new >link; echo saved"#;
    let whole = r#"[ "$(cat where)" = "$(pwd -P)" ] && { [ ! -L link ] || [ -e link ]; }"#;
    let with = |check| {
        home.run(&["exec", "--setup", "pwd -P >where; : >f", "--run", run, "--check", check, "-j2"])
    };
    with(whole).expect(0, "pass");
    let lossy = format!("{whole} && {}", once_saved("[ -s link ] || exit 7"));
    let found = with(&format!("{{ {whole}; }} || exit 8; {lossy}")).expect(1, "status 7");
    home.run(&["replay", found.report["violations"][0]["replay"].as_str().unwrap()])
        .expect(1, "status 7");
}

#[test]
fn sockets_and_fifos_stay_and_can_be_renamed() {
    if !has("python3") {
        return;
    }
    let run = "import socket; s = socket.socket(socket.AF_UNIX); s.bind('new'); rename('new', 'socket')\n\
               mkfifo('pipe'); fork() or (write(open('pipe', O_WRONLY), b'x'), _exit(0))\n\
               assert read(open('pipe', O_RDONLY), 1) == b'x'; wait(); fsync(d); save()\n\
               unlink('socket')";
    let kept = format!("[ -p old ] && {}", once_saved("[ -p pipe ]"));
    exec("mkfifo old", &python(run), &kept, "").expect(0, "pass");
    exec("", &python(run), "[ ! -S socket ]", "--faults kill").expect(1, "killed");
}

#[test]
fn times_and_the_modes_of_directories_are_kept() {
    let setup = "touch -d @1000 old; mkdir closed; : >closed/f; chmod 500 closed; chmod 710 .";
    let run = "echo >z; sleep 0.02; echo >a; touch -d @2000 set; sync; echo saved";
    let from_setup =
        r#"[ "$(stat -c %Y old) $(stat -c %a closed) $(stat -c %a .)" = "1000 500 710" ]"#;
    let from_run = once_saved(r#"[ a -nt z ] && [ "$(stat -c %Y set)" = 2000 ]"#);
    exec(setup, run, &format!("{from_setup} && {from_run}"), "").expect(0, "pass");
}

#[test]
fn owners_are_kept_and_a_program_may_change_its_user_or_its_root() {
    if !is_root() || !has("python3") {
        return;
    }
    let run = "chroot('.'); chdir('/'); symlink('/sub', 'link'); setgid(4321); setuid(1234)\n\
               write(open('/../link/f', O_CREAT | O_WRONLY), b'x'); SYNC; save()";
    let check = format!(
        r#"[ "$(stat -c %u .)" = 1234 ] && {}"#,
        once_saved(r#"[ "$(stat -c %u:%g sub/f)" = 1234:4321 ]"#)
    );
    let with =
        |sync| exec("mkdir sub; chown 1234 . sub", &python(&run.replace("SYNC", sync)), &check, "");
    with("pass").expect(1, "sub/f");
    with("sync()").expect(0, "pass");
}

#[test]
fn whatever_a_check_does_to_its_image_is_undone_for_the_next() {
    if !has("python3") {
        return;
    }
    let setup =
        "mkdir -p d/e; for n in $(seq 20); do echo $n >d/$n; done; ln d/1 twin; ln -s d/2 link
        yes | head -c 300000 >big; cp big mapped; cp big holed; : >d/e/f";
    let listing = r"{ find . ! -name 'new*' ! -name . -printf '%p %y %m %s %n %T@\n' | grep -v ' d ' | sort
        find . -type d -printf '%p %m\n' | sort; cat big mapped holed twin d/[0-9]*; } | cksum";
    let vandal = python(
        "mmap.mmap(open('mapped', O_RDWR), 9)[:1] = b'x'; pwrite(open('big', O_RDWR), b'x', 299999)\n\
         truncate('holed', 1); truncate('holed', 300000); write(open('twin', O_WRONLY), b'x')\n\
         link('d/3', 'other'); write(open('other', O_WRONLY), b'x'); unlink('other')\n\
         chmod('d/4', 0); utime('d/5'); unlink('d/6'); rename('d/7', 'd/8'); mkdir('d/6')\n\
         rename('d/e', 'moved'); symlink('..', 'd/e'); unlink('link'); chmod('d', 0o500)",
    );
    let setup = format!(r#"{setup}; {listing} >"$WRECKON_ORIGIN/listing""#);
    // A failure beside other checks would be tried again alone, so it is noted where it stays.
    let check = format!(
        r#"{listing} | cmp - "$WRECKON_ORIGIN/listing" || : >"$WRECKON_ORIGIN/dirty"; {vandal}"#
    );
    let (home, run) = (Home::new(), "for n in 1 2 3 4; do echo >new$n; echo saved; done");
    home.run(&["exec", "--setup", &setup, "--run", run, "--check", &check, "--max-states", "16"])
        .expect(0, "pass");
    assert!(!home.0.path().join("dirty").exists());
}

#[test]
fn checks_that_collide_with_each_other_accuse_nobody() {
    let check = r#"mkdir "$WRECKON_ORIGIN/port" && sleep 0.02 && rmdir "$WRECKON_ORIGIN/port""#;
    exec("", "echo a >f; echo b >g; echo saved", check, "--jobs 4 --max-states 20")
        .expect(0, "pass");
}

#[test]
fn it_works_for_another_user_than_root_with_and_without_namespaces() {
    if !is_root() || !has("setpriv") || !has("unshare") {
        return;
    }
    let home = Home::new();
    let program = home.0.path().join("wreckon");
    std::fs::copy(env!("CARGO_BIN_EXE_wreckon"), &program).unwrap();
    std::os::unix::fs::chown(home.0.path(), Some(1234), Some(1234)).unwrap();
    let user = "setpriv --reuid 1234 --regid 1234 --clear-groups";
    // Inside a user namespace whose user has no number, no further namespace can be made.
    for (prefix, status, sync) in [("", 1, ""), ("", 0, "sync;"), ("unshare -U", 0, "sync;")] {
        let setup =
            "pwd -P >where; mkdir closed; : >closed/f; : >secret; chmod 0 secret; chmod 500 closed";
        let run =
            format!("chmod 700 closed; echo a >closed/f; chmod 100 closed; {sync} echo saved");
        let check =
            format!(r#"[ "$(cat where)" = "$(pwd -P)" ] && {}"#, once_saved("[ -s closed/f ]"));
        let mut command = std::process::Command::new("sh");
        command
            .args(["-c", &format!(r#"exec {user} {prefix} "$@""#), "sh"])
            .arg(&program)
            .current_dir(home.0.path());
        command.args([
            "exec", "--setup", setup, "--run", &run, "--check", &check, "-j2", "--json", "-",
        ]);
        command.args(["--max-states", "30"]);
        let output = command.output().unwrap();
        if output.stderr.starts_with(b"unshare:") {
            eprintln!("skipped: there are no user namespaces here, so that was tested above");
        } else {
            Ran::from(output).expect(status, "crash states");
        }
    }
}
