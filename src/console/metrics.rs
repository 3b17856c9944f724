//! The figures for Prometheus.

use std::fmt;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use niobus_codec::DurableInfo;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::api::{self, Overview};
use super::context::Context;
use super::failure::Failure;

const MEDIA_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) async fn metrics(State(context): State<Arc<Context>>) -> Result<Response, Failure> {
    let mut registry = Registry::with_prefix("niobus");
    registry.register_collector(Box::new(api::overview(&context).await?));
    let mut body = String::new();
    text::encode(&mut body, &registry).map_err(Failure::internal)?;
    Ok(([(header::CONTENT_TYPE, MEDIA_TYPE)], body).into_response())
}

impl Collector for Overview {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        for (name, help, value) in counters(self) {
            // The classic format wants `_total` in the HELP and TYPE lines too. The crate's
            // counter adds it to the sample alone, so the sample is written as a gauge's is.
            let name = format!("{name}_total");
            let metric = out.encode_descriptor(&name, help, None, MetricType::Counter)?;
            ConstGauge::new(value).encode(metric)?;
        }
        for (name, help, value) in gauges(self) {
            let metric = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
            ConstGauge::new(value).encode(metric)?;
        }
        let mut build =
            out.encode_descriptor("build_info", "Always 1.", None, MetricType::Gauge)?;
        ConstGauge::new(1_i64).encode(build.encode_family(&[("version", self.version)])?)?;
        for (name, help, value) in DURABLE_GAUGES {
            let mut family = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for durable in &self.durables {
                // The encoder does not escape, and a name has no control characters.
                let label = durable.name.replace('\\', "\\\\").replace('"', "\\\"");
                ConstGauge::new(value(durable))
                    .encode(family.encode_family(&[("durable", label)])?)?;
            }
        }
        Ok(())
    }
}

/// A name, its help and its value.
type Figure<T> = (&'static str, &'static str, T);
type Reading = fn(&DurableInfo) -> f64;

const DURABLE_GAUGES: [Figure<Reading>; 5] = [
    ("durable_backlog", "Messages not acknowledged.", |it| it.backlog as f64),
    ("durable_age_seconds", "The age of the oldest of them.", |it| it.age_ms as f64 / 1e3),
    ("durable_unacked", "Messages received and not acknowledged.", |it| it.unacked as f64),
    ("durable_dead_letters", "Dead letters held.", |it| it.dead_letters as f64),
    ("durable_members", "Members.", |it| it.members.len() as f64),
];

fn counters(Overview { stats, .. }: &Overview) -> [Figure<u64>; 12] {
    [
        ("published", "Messages accepted.", stats.published),
        ("published_bytes", "Bytes of messages accepted.", stats.published_bytes),
        ("stored", "Messages stored.", stats.stored),
        ("duplicates", "Resent messages that were stored already.", stats.duplicates),
        ("dead_letters", "Messages that used up their attempts.", stats.dead_letters),
        ("refused", "Messages refused.", stats.refused),
        ("delivered", "Messages sent to subscribers.", stats.delivered),
        ("dropped", "Messages dropped from full queues.", stats.dropped),
        ("holds", "Times that a full subscription held back a publisher.", stats.holds),
        ("stalls", "Times that a full subscription stalled.", stats.stalls),
        ("logins_failed", "Clients' logins with a wrong user or password.", stats.logins_failed),
        ("connections_failed", "Connections closed for a fault.", stats.connections_failed),
    ]
}

fn gauges(Overview { stats, uptime_ms, queued_bytes, .. }: &Overview) -> [Figure<f64>; 8] {
    [
        ("connections", "Open connections.", stats.connections as f64),
        ("sessions", "Active and pending sessions.", stats.sessions as f64),
        ("subscriptions", "Subscriptions.", stats.subscriptions as f64),
        ("open_keys", "Keys that have a route in a group.", stats.open_keys as f64),
        ("memory_bytes", "Bytes of the memory limit in use.", stats.memory_bytes as f64),
        ("store_bytes", "Bytes that the store takes on disk.", stats.store_bytes as f64),
        ("queued_bytes", "Bytes that wait for clients.", *queued_bytes as f64),
        ("uptime_seconds", "Time since the start.", *uptime_ms as f64 / 1e3),
    ]
}
