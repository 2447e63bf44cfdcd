//! The engine on real files. Its crash tests on the simulated disk are in the `wreckon-sim` crate.

mod api;
mod batch;
mod damaged_logs;
mod disk;
mod examine;
mod following;
mod formats;
mod full_disk;
mod log;
mod logged_state;
mod lost_data;
mod pager;
mod paths;
mod recovery;
mod refusals;
mod restoring;
mod salvage;
mod savepoints;
mod support;
