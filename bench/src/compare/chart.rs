//! The results as an SVG picture: a panel of bars for each charted measure.

use super::results::{Results, Row};
use crate::table::figure;

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 440;
const MARGIN: usize = 20;
const TITLE_HEIGHT: usize = 46;
const BAR_PITCH: usize = 22;
const LABEL_WIDTH: usize = 76;
const BAR_WIDTH_MAX: f64 = 230.0;

const STYLE: &str = "<style>\
svg{font:13px system-ui,sans-serif}text{fill:#1f2328}.page{fill:#fff}.title{font-weight:600}\
.note{fill:#59636e;font-size:12px}.ours{fill:#0b7a75}.peer{fill:#aab2bb}\
@media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}.note{fill:#9198a1}\
.ours{fill:#3fc1b9}.peer{fill:#57606a}}</style>\n";

pub(super) fn draw(results: &Results) -> String {
    let rows: Vec<_> = results.rows.iter().filter(|row| row.measure.charted).collect();
    let panel_height = TITLE_HEIGHT + BAR_PITCH * results.products.len() + MARGIN;
    let (width, height) =
        (MARGIN + COLUMNS * PANEL_WIDTH, MARGIN + rows.len().div_ceil(COLUMNS) * panel_height);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\">\n{STYLE}<rect class=\"page\" width=\"100%\" height=\"100%\"/>\n"
    );
    for (index, row) in rows.into_iter().enumerate() {
        let (x, y) =
            (MARGIN + index % COLUMNS * PANEL_WIDTH, MARGIN + index / COLUMNS * panel_height);
        svg += &format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(results, row));
    }
    svg + "</svg>\n"
}

fn panel(results: &Results, row: &Row) -> String {
    let better = if row.measure.more_is_better { "more" } else { "less" };
    let mut svg = format!(
        "<text class=\"title\" y=\"12\">{}</text>\n<text class=\"note\" y=\"30\">{}; {better} is better</text>\n",
        row.measure.workload, row.measure.unit
    );
    let bars = results.products.iter().filter_map(|(name, _)| Some((name, row.median(name)?)));
    let longest = bars.clone().map(|(_, value)| value).fold(f64::MIN_POSITIVE, f64::max);
    for (index, (name, value)) in bars.enumerate() {
        let (top, width) =
            (TITLE_HEIGHT - 4 + index * BAR_PITCH, (value / longest * BAR_WIDTH_MAX).max(1.0));
        let (class, baseline) = (if index == 0 { "ours" } else { "peer" }, top + 13);
        svg += &format!(
            "<text y=\"{baseline}\">{name}</text>\
             <rect class=\"{class}\" x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{width:.1}\" height=\"17\" rx=\"2\"/>\
             <text x=\"{:.1}\" y=\"{baseline}\">{}</text>\n",
            LABEL_WIDTH as f64 + width + 6.0,
            figure(value)
        );
    }
    svg
}
