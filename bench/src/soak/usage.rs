//! The memory and descriptors of the broker and of this process, which holds the clients.

use std::fs;

use anyhow::Result;

use crate::server::status_kib;
use crate::table;

/// Each with how far its median may rise from the second quarter to the last.
const MEASURES: [(&str, u64); 4] = [
    ("Broker, resident KiB", 2048),
    ("Broker, descriptors", 8),
    ("Clients, resident KiB", 2048),
    ("Clients, descriptors", 8),
];

pub(super) type Sample = [u64; MEASURES.len()];

pub(super) fn sample(broker: u32) -> Result<Sample> {
    let (own, resident_kib) = (std::process::id(), |process| status_kib(process, "VmRSS:"));
    Ok([resident_kib(broker)?, descriptors(broker)?, resident_kib(own)?, descriptors(own)?])
}

pub(super) fn table(samples: &[Sample]) -> String {
    let head = ["Median by quarter", "1 (warm-up)", "2", "3", "4", "Peak", "Tolerance, 2 to 4"];
    let mut rows = vec![head.map(String::from).to_vec()];
    for (measure, (name, tolerance)) in MEASURES.into_iter().enumerate() {
        let peak = samples.iter().map(|sample| sample[measure]).max().unwrap_or(0);
        let figures = medians(samples, measure).into_iter().chain([peak, tolerance]);
        rows.push([name.to_owned()].into_iter().chain(figures.map(|n| n.to_string())).collect());
    }
    table::render(&rows)
}

/// What has risen by more than its tolerance.
pub(super) fn risen(samples: &[Sample]) -> Vec<String> {
    let judge = |(measure, (name, tolerance)): (usize, (&str, u64))| {
        let [_, second, _, last] = medians(samples, measure);
        (last > second + tolerance).then(|| format!("{name} rose from {second} to {last}"))
    };
    MEASURES.into_iter().enumerate().filter_map(judge).collect()
}

fn medians(samples: &[Sample], measure: usize) -> [u64; 4] {
    [0, 1, 2, 3].map(|quarter| {
        let part = &samples[samples.len() * quarter / 4..samples.len() * (quarter + 1) / 4];
        let mut values: Vec<_> = part.iter().map(|sample| sample[measure]).collect();
        values.sort_unstable();
        values.get(values.len() / 2).copied().unwrap_or(0)
    })
}

fn descriptors(process: u32) -> Result<u64> {
    Ok(fs::read_dir(format!("/proc/{process}/fd"))?.count() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_rise_fails_but_a_warm_up_or_a_spike_does_not() {
        let sample = |n: u64| [1000 * n.min(99), n / 10, if n == 390 { 99_000 } else { 9000 }, 20];
        let samples: Vec<_> = (0..400).map(sample).collect();
        assert_eq!(risen(&samples), ["Broker, descriptors rose from 15 to 35"]);
    }
}
