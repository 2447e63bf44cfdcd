//! The engine on the simulated disk. Its tests on real files are in the `wreckon` crate.

mod audit;
mod copies;
mod refusals;
mod scenarios;
mod searches;
