//! After random calls from several threads and processes, the model's image is the real directory.

use crate::{Home, c_program};

const SEEDS: u32 = 6;

/// All that an image keeps: each name with its type, mode, owner, time, target and number of links,
/// the names that are one file, and the length and bytes of each file.
const DESCRIBE: &str = r"{
    find . -printf '%p %y %m %U:%G %T@ %l\n' | sort
    find . ! -type d -printf '%p %n %s %i\n' | sort | awk '{ if (!($4 in first)) first[$4] = $1; print $1, $2, $3, first[$4] }'
    find . -type f | sort | xargs cksum
}";

#[test]
fn the_image_at_the_end_of_random_calls_is_the_real_directory_with_its_metadata() {
    let Some(program) = c_program("random_calls", "") else { return };
    for seed in 0..std::env::var("WRECKON_SEEDS").map_or(SEEDS, |it| it.parse().unwrap()) {
        let home = Home::new();
        let run =
            format!(r#"'{program}' run {seed} && {DESCRIBE} >"$WRECKON_ORIGIN/real" && echo done"#);
        let check = format!(r#"[ ! -s "$WRECKON_ACKED" ] || {DESCRIBE} >"$WRECKON_ORIGIN/model""#);
        let setup = "mkdir d; echo old >a; ln a d/a";
        let arguments = ["exec", "--setup", setup, "--run", &run, "--check", &check];
        // The other states make the last image be built from others, and not from nothing.
        home.run(&[&arguments[..], &["--faults", "kill", "--max-states", "8", "-j1"]].concat())
            .expect(0, "pass");
        let [real, model] =
            ["real", "model"].map(|it| std::fs::read_to_string(home.0.path().join(it)).unwrap());
        assert!(real.lines().count() > 10, "{real}");
        assert!(real == model, "seed {seed}:\n{real}\n{model}");
    }
}
