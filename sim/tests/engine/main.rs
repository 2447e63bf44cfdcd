//! The engine on the simulated disk. Its tests on real files are in the `wreckon` crate.

mod audit;
mod copies;
mod costs;
mod damage;
mod full_disk;
mod rare_crashes;
mod refusals;
mod scenarios;
mod searches;
mod support;
