//! Searches one crate for all its bugs, and prints the report.
//!
//! ```sh
//! cargo run --manifest-path findings/native/Cargo.toml -- CRATE SEEDS
//! ```
//!
//! With `commit` in place of a number, it makes one commit to a real store in the current directory.
//! `findings/confirm` uses that to show a bug without the search.

use wreckon_native_findings::table::{Batch, Table, Value};
use wreckon_native_findings::{
    fjall::Fjall, heed::Heed, jammdb::Jammdb, persy::Persy, redb::Redb, sled::Sled,
};
use wreckon_sim::{CrashTest, Result, Subject, vfs::Fs};

const USAGE: &str = "name fjall, heed, jammdb, persy, redb or sled, and then a number of seeds";

fn main() -> Result {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [name, job] = &arguments[..] else { return Err(USAGE.into()) };
    match name.as_str() {
        "fjall" => run(Fjall, job),
        "heed" => run(Heed, job),
        "jammdb" => run(Jammdb, job),
        "persy" => run(Persy, job),
        "redb" => run(Redb, job),
        "sled" => run(Sled, job),
        _ => Err(USAGE.into()),
    }
}

fn run(subject: impl Subject<Op = Batch, Model = Table>, job: &str) -> Result {
    if job != "commit" {
        let seeds = job.parse().map_err(|_| USAGE)?;
        println!("{}", CrashTest::subject(subject).native().seeds(seeds).keep_going().run());
        return Ok(());
    }
    let mut store = subject.open(&Fs::os())?;
    let key = format!("k{}", subject.read(&mut store)?.len());
    subject.apply(&mut store, &vec![(key, Some(Value(vec![b'v'; 3000])))])?;
    // As in a crash, the store is not closed.
    std::process::exit(0)
}
