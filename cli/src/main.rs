//! The `wreckon` command: arguments, progress and printing. The work is done by `wreckon-sim`.

mod args;
mod catalog;
mod exec;
mod operate;
mod output;
mod progress;
mod search;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use args::{Cli, Command};
use output::{Outcome, Status};

fn dispatch(command: Command) -> Outcome {
    match command {
        Command::Run(args) => search::run(&args),
        Command::Replay(args) => {
            exec::replay(&args.file, &args.report).unwrap_or_else(|| search::replay(&args))
        }
        Command::Exec(args) => exec::exec(&args),
        Command::Shrink(args) => search::shrink(&args),
        Command::Zoo(args) => search::zoo(&args),
        Command::Audit(args) => search::audit(&args),
        Command::Merge(args) => search::merge(&args),
        Command::Inspect(args) => operate::inspect(&args),
        Command::Verify(args) => operate::verify(&args),
        Command::Salvage(args) => operate::salvage(&args),
        Command::Backup(args) => operate::backup(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "wreckon", &mut script);
            output::print(&String::from_utf8_lossy(&script)).map(|()| Status::Pass)
        }
    }
}

fn main() -> ExitCode {
    let status = dispatch(Cli::parse().command).unwrap_or_else(|message| {
        output::complain(&message);
        Status::Usage
    });
    ExitCode::from(status as u8)
}
