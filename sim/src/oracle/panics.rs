//! Turns a panic in the code under test into a message.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::disk::calls::vfs::CallLimitHit;

thread_local! {
    static GUARDS: Cell<u32> = const { Cell::new(0) };
    /// Where the first panic under the current guard happened.
    static PLACE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Wraps the panic hook in one that keeps quiet about guarded panics, of which a shrinker causes
/// hundreds.
pub(crate) fn wrap_hook() {
    let earlier = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if GUARDS.get() == 0 {
            earlier(info);
        } else if let Some(at) = info.location() {
            PLACE.with_borrow_mut(|place| {
                place.get_or_insert_with(|| format!(" at {}:{}", at.file(), at.line()));
            });
        }
    }));
}

pub(crate) fn payload_text(payload: &(dyn Any + Send)) -> &str {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    owned.or(payload.downcast_ref::<&str>().copied()).unwrap_or("(no message)")
}

/// Runs `body`. If it unwinds, the error completes a sentence such as "recovery ...".
pub(crate) fn guard<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(wrap_hook);
    GUARDS.set(GUARDS.get() + 1);
    let result = panic::catch_unwind(AssertUnwindSafe(body));
    GUARDS.set(GUARDS.get() - 1);
    let place = PLACE.take().unwrap_or_default();
    result.map_err(|payload| match payload.downcast::<StuckProcess>() {
        Ok(stuck) => stuck.0,
        Err(payload) if payload.is::<CallLimitHit>() => "hung".to_owned(),
        Err(payload) => format!("panicked{place}: {}", payload_text(&*payload)),
    })
}

/// What a process that can make no progress unwinds with. The text says why, as in "deadlocked".
#[derive(Debug)]
pub(crate) struct StuckProcess(pub(crate) String);
