//! The engine on real files. Its crash tests on the simulated disk are in the `wreckon-sim` crate.

mod api;
mod batch;
mod disk;
mod examine;
mod following;
mod formats;
mod full_disk;
mod log;
mod lost_data;
mod pager;
mod paths;
mod recovery;
mod refusals;
mod salvage;
mod support;
