//! The ratios as a bar chart, on a scale that doubles.

use std::fmt::Write;

use crate::race::{Figures, Key};

const LEFT: f64 = 280.0;
/// How far a doubling reaches.
const DOUBLING: f64 = 46.0;
const ROW: u32 = 28;

fn x(ratio: f64) -> f64 {
    LEFT + DOUBLING * (ratio.clamp(0.125, 128.0).log2() + 3.0)
}

pub(crate) fn draw(results: &[(&Key, Figures)]) -> String {
    let bottom = (0..).zip(results).last().map_or(0, |(row, _)| row + 1) * ROW + 40;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 780 {}' font-family='sans-serif' \
         font-size='13' fill='#1b1f24'>\n<rect width='100%' height='100%' fill='#fff'/>\n\
         <text x='10' y='22' font-weight='bold'>Speed as a ratio: to the right of 1× is faster, \
         and the mark is the limit</text>\n",
        bottom + 28
    );
    for ratio in [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0] {
        let (x, y) = (x(ratio), bottom + 18);
        let _ = writeln!(svg, "<path d='M{x} 36V{bottom}' stroke='#d6dce2'/>");
        let _ = writeln!(
            svg,
            "<text x='{x}' y='{y}' text-anchor='middle' fill='#636c76'>{ratio}×</text>"
        );
    }
    for (row, (key, figures)) in (0..).zip(results) {
        let (Key { name, against, .. }, ratio) = (key, figures.ratio);
        let (top, end) = (44 + row * ROW, x(ratio));
        let (y, limit) = (top + 14, figures.of_limit.map(|fraction| x(ratio / fraction)));
        let _ = writeln!(
            svg,
            "<text x='10' y='{y}'>{name} <tspan fill='#636c76'>against {against}</tspan></text>\
             <rect x='{LEFT}' y='{top}' width='{:.1}' height='18' fill='#5b9bd5'/>\
             <text x='{:.1}' y='{y}'>{ratio:.2}</text>",
            end - LEFT,
            end.max(limit.unwrap_or(end)) + 6.0,
        );
        if let Some(limit) = limit {
            let top = top - 3;
            let _ =
                writeln!(svg, "<path d='M{limit:.1} {top}v24' stroke='#1b1f24' stroke-width='2'/>");
        }
    }
    svg + "</svg>\n"
}
