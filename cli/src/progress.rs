//! The progress bar, and Ctrl-C.

use std::ops::ControlFlow;
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anstyle::AnsiColor;
use indicatif::{HumanCount, HumanDuration, ProgressBar, ProgressFinish, ProgressStyle};
use wreckon_sim::Progress;

use crate::output::remark;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Whether the user has asked to stop.
pub(crate) fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// From now on, Ctrl-C or a request to terminate ends the search and not the process.
pub(crate) fn catch_interrupts() {
    static ONCE: Once = Once::new();
    // Without a handler the signal ends the process as it otherwise would, which will do.
    ONCE.call_once(|| drop(ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))));
}

/// How long a search will still take at its speed so far. It ends sooner if it runs out of states.
fn time_left(elapsed: Duration, done: u64, planned: u64) -> String {
    let millis =
        (elapsed.as_millis() * u128::from(planned.saturating_sub(done))).checked_div(done.into());
    match millis.and_then(|millis| u64::try_from(millis).ok()) {
        None => "starting".to_owned(),
        Some(0) => "finishing".to_owned(),
        Some(millis) => format!("up to {:#} left", HumanDuration(Duration::from_millis(millis))),
    }
}

/// Shows a search's progress on standard error if that is a terminal, and stops it on Ctrl-C.
/// With `announces`, each violation gets a line there as soon as it is found.
pub(crate) fn observer(
    name: &str,
    announces: bool,
) -> impl FnMut(Progress<'_>) -> ControlFlow<()> + use<> {
    catch_interrupts();
    let style = |template| ProgressStyle::with_template(template).expect("the template is valid");
    let bar =
        ProgressBar::no_length().with_prefix(name.to_owned()).with_finish(ProgressFinish::AndClear);
    bar.set_style(style("{prefix} {spinner} {human_pos} seeds, {msg} ({elapsed})"));
    let mut announced = 0;
    move |progress| {
        if let Some(seeds) =
            progress.seeds_planned.filter(|&seeds| seeds > 1 && bar.length().is_none())
        {
            bar.set_style(style(
                "{prefix} {bar:30} {human_pos}/{human_len} seeds, {msg} ({eta} left)",
            ));
            bar.set_length(seeds);
        }
        if let Some(states) = progress.crash_states_planned {
            if bar.length().is_none() {
                bar.set_style(style(
                    "{prefix} {bar:30} {human_pos}/{human_len} crash states ({msg})",
                ));
                bar.reset_elapsed();
            }
            bar.set_length(states);
            bar.set_position(progress.crash_states);
            bar.set_message(time_left(bar.elapsed(), progress.crash_states, states));
        } else {
            bar.set_position(progress.seeds);
            bar.set_message(format!("{} crash states", HumanCount(progress.crash_states)));
        }
        for violation in progress.violations.iter().skip(announced).filter(|_| announces) {
            let (seed, invariant, command) =
                (violation.seed, violation.invariant, &violation.replay_command);
            let line = format!("seed {seed} breaks `{invariant}`: {command}");
            bar.suspend(|| remark(AnsiColor::Red.on_default(), "found", &line));
        }
        announced = progress.violations.len();
        if interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}
