//! How sentences name the events of a trace.

use super::trace_table::ProcessRecord;
use crate::disk::call::Call;
use crate::disk::calls::trace::{CallSite, Event, EventDetail, EventKind};

/// Such as "write to db at src/store.rs:42".
pub(crate) fn event_name(event: &Event) -> String {
    let path = path(event);
    let what = match (event.what, &event.detail) {
        (EventKind::Call(Call::Write), _) => format!("write to {path}"),
        (EventKind::Call(Call::Create | Call::CreateDir), _) => format!("creation of {path}"),
        (EventKind::Call(Call::SyncDir), _) => format!("sync of the directory {path}"),
        (EventKind::Call(call), EventDetail::To(to)) => {
            format!("{call} of {path} to {}", to.display())
        }
        (EventKind::Call(call), _) => format!("{call} of {path}"),
        (EventKind::Ack, _) => "acknowledgement".to_owned(),
        (EventKind::Wait, _) => "call".to_owned(),
        (EventKind::Shown, _) => "recovery".to_owned(),
        _ => "start".to_owned(),
    };
    if event.site == CallSite::None { what } else { format!("{what} at {}", event.site) }
}

/// The last thing that a process did to the disk or told its user.
pub(crate) fn last_action<'a>(process: &ProcessRecord<'a>) -> Option<&'a Event> {
    let counts = |event: &&Event| {
        event.is_crash_point() && !matches!(event.what, EventKind::Done | EventKind::Start)
    };
    process.events.iter().rfind(counts)
}

pub(super) fn path(event: &Event) -> String {
    event.path.as_ref().map(|path| path.display().to_string()).unwrap_or_default()
}
