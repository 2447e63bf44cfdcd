//! A report as one page that needs nothing else, and runs no script.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::outcome::Report;
use super::sectors::{SectorMap, SectorStatus};
use super::text::{count, printable, printable_lines};
use super::trace_table::{RowKind, TraceRound};
use super::violation::Violation;

/// A longer run of like sectors is drawn as one block.
const RUN_MAX: u64 = 24;

/// A status's name, and the letter that tells it apart without colour.
const fn legend(status: SectorStatus) -> (&'static str, &'static str) {
    match status {
        SectorStatus::Durable => ("durable", ""),
        SectorStatus::Cached => ("cached", "c"),
        SectorStatus::Landed => ("landed", "+"),
        SectorStatus::Lost => ("lost", "x"),
        SectorStatus::Torn => ("torn", "/"),
        SectorStatus::Flipped => ("flipped", "!"),
    }
}

impl Report {
    /// The report as a self-contained HTML page.
    #[must_use]
    pub fn to_html(&self) -> String {
        let title = format!("Wreckon: {}", self.verdict);
        let summary = Self { violations: Vec::new(), ..self.clone() };
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                    title { (title) }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    h1 { (title) }
                    @for (index, it) in self.violations.iter().enumerate() { (violation(it, index == 0)) }
                    h3 { "Search" }
                    pre { (summary) }
                }
            }
        };
        page.into_string()
    }
}

fn violation(violation: &Violation, first: bool) -> Markup {
    use SectorStatus::{Cached, Durable, Flipped, Landed, Lost, Torn};
    html! {
        article {
            h2 { b { (violation.invariant) ": " } (printable_lines(&violation.message)) }
            p.facts {
                (printable(&violation.subject)) " · seed " (violation.seed)
                @if violation.occurrences > 1 { " and " (count(violation.occurrences - 1, "other")) }
                @if !violation.id.is_empty() { " · id " (printable(&violation.id)) }
                " · " (violation.shrinking()) " · possible on " (violation.possible_on())
            }
            div.why { (printable_lines(&violation.explanation)) }
            div.legend {
                @for (name, letter) in [Durable, Cached, Landed, Lost, Torn, Flipped].map(legend) {
                    span.sector.(name) { (letter) } (name)
                }
                @if first { label { input #reads type="checkbox"; " show reads and look-ups" } }
            }
            @for (number, it) in (1..).zip(&violation.trace.rounds) { (round(number, it)) }
            div.states {
                div {
                    h3 { "Expected" @if violation.expected.len() > 1 { ", one of" } }
                    @for state in &violation.expected { pre { (printable(state)) } }
                    @if violation.expected.is_empty() { pre { "no error, panic or hang" } }
                }
                div {
                    h3 { "Recovered" }
                    pre { (printable_lines(violation.recovered.as_ref().unwrap_or(&violation.message))) }
                }
            }
            @if let Some(settings) = &violation.settings { h3 { "Settings" } pre { (printable(settings)) } }
            h3 { "Replay" }
            @if !violation.replay_command.is_empty() { pre { (printable(&violation.replay_command)) } }
            details { summary { "The replay file" } pre { (printable_lines(&violation.replay_text)) } }
        }
    }
}

fn round(number: u32, round: &TraceRound) -> Markup {
    html! {
        h3 { "Round " (number) }
        div.round {
            table {
                @for row in &round.rows {
                    tr.ack[row.kind == RowKind::Ack].remark[row.kind == RowKind::Remark]
                        .read[row.kind == RowKind::Read]
                        .hit[row.kind == RowKind::Call && !row.mark.is_empty()] {
                        td { (printable(&row.verb)) }
                        @if row.site.is_empty() && row.mark.is_empty() {
                            td colspan="3" { (printable(&row.text)) }
                        } @else {
                            td { (printable(&row.text)) }
                            td.site { (printable(&row.site)) }
                            td.mark { (printable(&row.mark)) }
                        }
                    }
                }
                @for line in &round.ending { tr.ending { td colspan="4" { (printable(line)) } } }
                @if round.ending.is_empty() { tr.hit { td.mark colspan="4" { "the invariant breaks here" } } }
            }
            div { @for file in &round.files { (sectors(file)) } }
        }
    }
}

fn sectors(file: &SectorMap) -> Markup {
    let mut first = 0_u64;
    let blocks = file.runs.iter().flat_map(|&(sectors, status)| {
        let start = first;
        first = first.saturating_add(sectors);
        let (blocks, size) = if sectors > RUN_MAX { (1, sectors) } else { (sectors, 1) };
        (0..blocks).map(move |block| (start.saturating_add(block), size, legend(status)))
    });
    let byte = |sector: u64| sector.saturating_mul(file.sector);
    html! {
        div.file {
            (printable(&file.path)) @if file.runs.is_empty() { " (empty)" }
            div.map {
                @for (start, size, (name, letter)) in blocks {
                    @let bytes = byte(start)..byte(start.saturating_add(size));
                    span.sector.(name).long[size > 1] title=(format!("{bytes:?}: {name}")) {
                        (letter) @if size > 1 { " " (count(size, "sector")) }
                    }
                }
            }
        }
    }
}
