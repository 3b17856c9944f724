//! Samples, their medians, and the table of them.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::table::{self, figure};

/// One figure from one run.
pub(super) struct Sample {
    pub(super) measure: Measure,
    pub(super) value: f64,
}

#[derive(Clone, PartialEq, Serialize)]
pub(super) struct Measure {
    pub(super) workload: &'static str,
    pub(super) unit: &'static str,
    pub(super) more_is_better: bool,
    #[serde(skip)]
    pub(super) charted: bool,
}

#[derive(Default, Serialize)]
pub(super) struct Results {
    /// Names and versions, niobus first.
    pub(super) products: Vec<(&'static str, String)>,
    pub(super) rows: Vec<Row>,
}

#[derive(Serialize)]
pub(super) struct Row {
    #[serde(flatten)]
    pub(super) measure: Measure,
    /// By product, sorted.
    samples: BTreeMap<&'static str, Vec<f64>>,
}

impl Results {
    pub(super) fn add(&mut self, product: &'static str, samples: Vec<Sample>) {
        for Sample { measure, value } in samples {
            let index =
                self.rows.iter().position(|row| row.measure == measure).unwrap_or_else(|| {
                    self.rows.push(Row { measure, samples: BTreeMap::new() });
                    self.rows.len() - 1
                });
            let values = self.rows[index].samples.entry(product).or_default();
            values.push(value);
            values.sort_by(f64::total_cmp);
        }
    }

    pub(super) fn table(&self) -> String {
        let names = self.products.iter().map(|(name, version)| format!("{name} {version}"));
        let heading = ["Median ± half the range".into()].into_iter().chain(names);
        let mut rows = vec![heading.chain(["niobus is ahead by".into()]).collect()];
        for row in &self.rows {
            let mut cells = vec![format!("{}: {}", row.measure.workload, row.measure.unit)];
            cells.extend(self.products.iter().map(|(name, _)| row.cell(name).unwrap_or_default()));
            cells.push(self.lead(row).map(|lead| format!("{lead:.2}x")).unwrap_or_default());
            rows.push(cells);
        }
        table::render(&rows)
    }

    /// How many times better niobus is than the best peer. Under 1, it is behind.
    pub(super) fn lead(&self, row: &Row) -> Option<f64> {
        let ((niobus, _), peers) = self.products.split_first()?;
        let ours = row.median(niobus)?;
        let lead =
            |theirs: f64| if row.measure.more_is_better { ours / theirs } else { theirs / ours };
        let leads = peers.iter().filter_map(|(peer, _)| row.median(peer)).map(lead);
        leads.min_by(f64::total_cmp).filter(|lead| lead.is_finite())
    }
}

impl Row {
    pub(super) fn median(&self, product: &str) -> Option<f64> {
        table::median(self.samples.get(product)?)
    }

    fn cell(&self, product: &str) -> Option<String> {
        let (median, values) = (self.median(product)?, self.samples.get(product)?);
        let spread = 50.0 * (values.last()? - values.first()?) / median;
        Some(if spread.is_finite() {
            format!("{} ±{spread:.0}%", figure(median))
        } else {
            figure(median)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_is_of_medians_and_over_the_best_peer() {
        let products = ["niobus", "a", "b"].map(|name| (name, String::new())).into();
        let mut results = Results { products, rows: Vec::new() };
        for (product, value) in
            [("niobus", 8.0), ("niobus", 99.0), ("niobus", 1.0), ("a", 2.0), ("b", 4.0)]
        {
            let measure =
                |more_is_better| Measure { workload: "", unit: "", more_is_better, charted: true };
            results.add(
                product,
                [true, false].map(|more| Sample { measure: measure(more), value }).into(),
            );
        }
        let leads: Vec<_> = results.rows.iter().map(|row| results.lead(row)).collect();
        assert_eq!(leads, [Some(2.0), Some(0.25)]);
    }
}
