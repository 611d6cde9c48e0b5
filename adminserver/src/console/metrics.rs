//! `/metrics`, in the OpenMetrics text format. No label takes its values from a client, and only
//! one from the names of filesets, ten at most. `docs/monitoring.md` lists the metrics.

use std::fmt;
use std::sync::Arc;

use dmserver::{Counters, OperationCounts, PoolUsage, ScrubTotals};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::reading::Reading;

pub(super) fn encode(reading: Arc<Reading>, counters: Counters) -> Result<String, fmt::Error> {
    let (mut registry, mut output) = (Registry::with_prefix("glamour"), String::new());
    registry.register_collector(Box::new(Scrape { reading, counters }));
    text::encode(&mut output, &registry).map(|()| output)
}

#[derive(Debug)]
struct Scrape {
    reading: Arc<Reading>,
    counters: Counters,
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let out = &mut Output(encoder);
        requests(out, &self.counters)?;
        server(out, &self.reading)?;
        pools(out, &self.reading.details.pools)?;
        locations(out, &self.reading)?;
        scrub(out, &self.reading.details.scrub_totals)?;
        cell(out, &self.reading)?;
        jobs(out, &self.reading)
    }
}

fn requests(out: &mut Output, counters: &Counters) -> fmt::Result {
    let by_operation = |value: fn(&OperationCounts) -> u64| {
        counters.operations.iter().map(move |it| (&*it.name, value(it)))
    };
    let (all, failed) = (by_operation(|it| it.count), by_operation(|it| it.failed));
    out.counters("nfs_requests", "COMPOUNDs, by their main operation.", "operation", all)?;
    out.counters("nfs_request_errors", "Those with a status other than OK.", "operation", failed)?;
    out.durations("nfs_request_duration_seconds", "How long they took.", &counters.operations)?;
    out.counter("nfs_read_bytes", "File data that clients have read.", counters.read_bytes)?;
    out.counter("nfs_written_bytes", "File data that they have written.", counters.written_bytes)
}

fn server(out: &mut Output, Reading { cell, server, details, .. }: &Reading) -> fmt::Result {
    let labels = [("cell", &**cell), ("server", server), ("version", env!("CARGO_PKG_VERSION"))];
    // Not of the type info, which Prometheus' older text format lacks.
    out.0
        .encode_descriptor("server_info", "Who this server is.", None, MetricType::Gauge)?
        .encode_family(&labels)?
        .encode_gauge(&1_u64)?;
    out.gauge("clients", "NFS clients that have a record here.", details.client_count as u64)?;
    out.gauge("database_revision", "The revision that clients see here.", details.revision)?;
    let is_stuck = details.trouble.is_some().into();
    out.gauge("database_stuck", "1 if this server cannot update its copy.", is_stuck)?;
    let is_up = details.state_disk_fault.is_none().into();
    out.gauge("state_disk_up", "0 if the disk of the state directory has failed.", is_up)?;
    let held = details.addresses.iter().map(|it| (it.address.to_string(), it.is_serving.into()));
    out.gauges("address_served", "1 if this server answers at a service address.", "address", held)
}

fn pools(out: &mut Output, pools: &[PoolUsage]) -> fmt::Result {
    let by_pool = |value: fn(&PoolUsage) -> Option<u64>| {
        pools.iter().filter_map(move |it| Some((it.name.as_str(), value(it)?)))
    };
    let up = by_pool(|it| Some(it.problem.is_none().into()));
    out.gauges("pool_up", "0 if a pool cannot be opened, or its disk has failed.", "pool", up)?;
    let (size, available) = (by_pool(|it| it.total_bytes), by_pool(|it| it.available_bytes));
    out.gauges("pool_size_bytes", "The size of a pool's file system.", "pool", size)?;
    out.gauges("pool_available_bytes", "How much more a pool can take.", "pool", available)
}

fn locations(out: &mut Output, reading: &Reading) -> fmt::Result {
    out.gauges("locations", "Filesets on this server.", "state", reading.locations)?;
    let worst = reading.lags.first().map_or(0, |&(_, updates)| updates);
    out.gauge("replication_lag_updates", "The most updates that a location here lacks.", worst)?;
    let lags = reading.lags.iter().cloned();
    out.gauges("fileset_lag_updates", "The same for the ten furthest behind.", "fileset", lags)
}

fn scrub(out: &mut Output, totals: &ScrubTotals) -> fmt::Result {
    out.counter("scrub_verified_bytes", "What the scrub has read.", totals.verified_bytes)?;
    out.counter("scrub_mended_blocks", "Damaged blocks that it has mended.", totals.mended_blocks)?;
    let (damaged, oldest) = (totals.filesets_with_problems, totals.oldest_finished.0);
    out.gauge("scrub_problems", "Filesets in which its last pass left a problem.", damaged)?;
    out.gauge("scrub_oldest_timestamp_seconds", "When the oldest last pass ended, or 0.", oldest)
}

fn cell(out: &mut Output, reading: &Reading) -> fmt::Result {
    out.gauge("cell_quorum", "1 if a leader with a majority answers.", reading.has_quorum.into())?;
    out.gauge("cell_leader", "1 if this server leads.", reading.is_leader.into())?;
    let servers = reading.servers.iter().map(|(name, is_up)| (name, u64::from(*is_up)));
    out.gauges("cell_server_up", "1 if a server answers this one.", "server", servers)?;
    out.gauges("cell_filesets", "Filesets of the cell.", "state", reading.filesets)
}

fn jobs(out: &mut Output, reading: &Reading) -> fmt::Result {
    out.gauges(
        "cell_jobs",
        "Jobs that run, and those that are still kept.",
        "state",
        reading.jobs,
    )?;
    let (oldest, failed) = (reading.oldest_job_seconds, reading.last_failed_job_started);
    out.gauge("cell_oldest_job_seconds", "How long the oldest running job has run.", oldest)?;
    out.gauge("cell_failed_job_timestamp_seconds", "When the newest failed job began.", failed)
}

struct Output<'a>(DescriptorEncoder<'a>);

impl Output<'_> {
    fn gauge(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
    }

    fn gauges(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl AsRef<str>, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        values.into_iter().try_for_each(|(key, value)| {
            family.encode_family(&[(label, key.as_ref())])?.encode_gauge(&value)
        })
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.0
            .encode_descriptor(name, help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(&value, None)
    }

    fn counters<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        mut values: impl Iterator<Item = (&'a str, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        values.try_for_each(|(key, value)| {
            family
                .encode_family(&[(label, key)])?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }

    fn durations(&mut self, name: &str, help: &str, operations: &[OperationCounts]) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        operations.iter().try_for_each(|it| {
            // The counts are read one by one, and the format wants them to add up.
            let count = it.buckets.iter().map(|&(_, count)| count).sum();
            family.encode_family(&[("operation", &*it.name)])?.encode_histogram::<NoLabelSet>(
                it.seconds,
                count,
                &it.buckets,
                None,
            )
        })
    }
}
