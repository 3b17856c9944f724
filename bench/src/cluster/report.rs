//! What was measured of each product's cluster, and the table of it.

use anyhow::Result;
use serde::Serialize;

use super::nodes::IN_FLIGHT;
use crate::server::Product;
use crate::table::{self, figure, median};

/// In the order in which they were taken.
#[derive(Default, Serialize)]
pub(super) struct Samples {
    pub(super) product: String,
    pub(super) confirmed_per_second: Vec<f64>,
    pub(super) leader_changes: Vec<usize>,
    pub(super) failover_ms: Vec<f64>,
}

impl Samples {
    /// Fails if the product is not installed.
    pub(super) fn new(product: Product) -> Result<Samples> {
        let product = format!("{} {}", product.name(), product.version()?);
        Ok(Samples { product, ..Samples::default() })
    }
}

/// niobus comes first in `all`.
pub(super) fn table(all: &[Samples]) -> String {
    let row = |label: &str, cell: &dyn Fn(&Samples) -> String, last: String| {
        let cells = all.iter().map(cell);
        [label.to_owned()].into_iter().chain(cells).chain([last]).collect::<Vec<_>>()
    };
    let compared = |label: &str, value: fn(&Samples) -> Option<f64>, lead: fn(f64, f64) -> f64| {
        let of = |index: usize| all.get(index).and_then(value);
        let lead = of(0).zip(of(1)).map(|(ours, peer)| format!("{:.2}x", lead(ours, peer)));
        let cell = |samples: &Samples| value(samples).map(figure).unwrap_or_default();
        row(label, &cell, lead.unwrap_or_default())
    };
    let counted = |label: &str, count: fn(&Samples) -> usize| {
        row(label, &|samples| count(samples).to_string(), String::new())
    };
    let (more, less) = (|ours: f64, peer: f64| ours / peer, |ours: f64, peer: f64| peer / ours);
    let rate = format!("{IN_FLIGHT} in flight: confirmed per second, median");
    table::render(&[
        row("Three nodes", &|samples| samples.product.clone(), "niobus is ahead by".into()),
        compared(&rate, |samples| median(&samples.confirmed_per_second), more),
        counted("Leader changes under that load", |samples| samples.leader_changes.iter().sum()),
        counted("Kills of the leader", |samples| samples.failover_ms.len()),
        compared("Kill to next confirmed publish: median ms", |s| median(&s.failover_ms), less),
        compared("Kill to next confirmed publish: worst ms", |s| worst(&s.failover_ms), less),
    ])
}

fn worst(times: &[f64]) -> Option<f64> {
    times.iter().copied().max_by(f64::total_cmp)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_higher_rate_and_a_shorter_failover_are_ahead() {
        let samples = |rate, failover_ms: &[f64]| Samples {
            confirmed_per_second: vec![rate],
            failover_ms: failover_ms.into(),
            ..Samples::default()
        };
        let text = table(&[samples(30.0, &[8.0, 1.0, 2.0]), samples(10.0, &[4.0])]);
        let last_cells = text.lines().skip(2).filter_map(|line| line.rsplit('|').nth(1));
        let leads: Vec<_> = last_cells.map(str::trim).collect();
        assert_eq!(leads, ["3.00x", "", "", "2.00x", "0.50x"]);
    }
}
