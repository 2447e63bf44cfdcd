//! What to try: the settings of a search, and the calls and crash points that a seed picks.

pub(crate) mod aim;
pub(crate) mod coverage;
pub(crate) mod kinds;
pub(crate) mod points;
pub(crate) mod test_plan;
