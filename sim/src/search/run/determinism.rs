//! Notices a test that is not a function of its seed, by comparing two runs of one.

use std::hash::Hasher;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use crate::choice::seed::Seed;
use crate::disk::calls::trace::Event;
use crate::report::events::event_name;

/// The first seeds of a search, which are run twice.
pub(super) const SEEDS_REPEATED: u64 = 8;

/// The trace of each process of a walk.
pub(super) type Traces = Vec<Arc<Vec<Event>>>;

fn hash(event: &Event, part: fn(&Event, &mut Xxh3Default)) -> u64 {
    let mut hasher = Xxh3Default::new();
    part(event, &mut hasher);
    hasher.finish()
}

/// How two events at the same place in two runs differ, if they do.
fn difference(first: Option<&Event>, second: Option<&Event>) -> Option<String> {
    let name = |event: Option<&Event>| {
        event.map_or("nothing more".to_owned(), |event| format!("the {}", event_name(event)))
    };
    let differ = |part| first.map(|it| hash(it, part)) != second.map(|it| hash(it, part));
    let [one, other] = [first, second].map(name);
    if differ(Event::hash_shape) && one != other {
        Some(format!("where one run has {one}, the other has {other}"))
    } else if differ(Event::hash_shape) {
        Some(format!("{one} has another length, offset or result"))
    } else {
        differ(Event::hash_data).then(|| format!("{one} has other bytes"))
    }
}

/// A warning that says where two runs of `seed` first differ, if they do.
pub(super) fn compare(seed: Seed, first: &Traces, second: &Traces) -> Option<String> {
    let [mut first, mut second] = [first, second].map(|it| it.iter().flat_map(|it| it.iter()));
    let pairs = std::iter::from_fn(|| Some((first.next(), second.next())));
    let mut pairs = pairs.take_while(|(one, other)| one.is_some() || other.is_some());
    let difference = pairs.find_map(|(one, other)| difference(one, other))?;
    Some(format!(
        "this test is not deterministic, so its failures may not replay. Seed {seed} was run \
         twice, and the first difference is that {difference}. Look for clocks, hash order, \
         threads and state kept between runs"
    ))
}
