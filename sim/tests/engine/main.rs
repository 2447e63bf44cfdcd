//! The engine on the simulated disk. Its tests on real files are in the `wreckon` crate.
//!
//! `damage`, `exact_costs`, `full_disk`, `refusals` and `scenarios` are scripted histories, which pin
//! exact errors and counts. The other tests are crash searches.

mod audit;
mod copies;
mod damage;
mod exact_costs;
mod failed_calls;
mod full_disk;
mod little_space;
mod log_costs;
mod metered;
mod mixed_files;
mod pager_costs;
mod rare_crashes;
mod refusals;
mod salvage;
mod scenarios;
mod searches;
mod support;
mod tampering;
