//! Prometheus metrics.
//!
//! Each scrape builds its series anew from figures that the parts keep anyway. So a removed
//! neighbor's series go with it, and a scrape costs the same at any table size.

mod server;

pub(crate) use server::{bind, serve};

use crate::age::since_1970;
use crate::handles::Handles;
use crate::rpki::SourceView;
use crate::speaker::{PeerHandle, Status};
use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Histogram, HistogramOpts, TextEncoder};
use std::collections::BTreeMap;
use std::time::Instant;
use steadyd_proto::Family;
use steadyd_proto::session::MessageCounts;
use steadyd_rib::report::guarantee::Guarantee;
use steadyd_rib::{Counts, Summary};

/// From the oldest change in a batch reaching the RIB, to the kernel holding the batch.
pub(crate) fn fib_latency() -> anyhow::Result<Histogram> {
    let buckets = vec![
        0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
    ];
    let help = "Time from an UPDATE to the kernel, for the oldest change of each batch.";
    Ok(Histogram::with_opts(
        HistogramOpts::new("steadyd_fib_latency_seconds", help).buckets(buckets),
    )?)
}

#[derive(Default)]
struct Series(BTreeMap<&'static str, MetricFamily>);

type Labels<'a> = &'a [(&'a str, &'a str)];

impl Series {
    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn put(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: f64) {
        let is_counter = name.ends_with("_total");
        let family = self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("steadyd_{name}"));
            family.set_help(help.into());
            family.set_field_type(if is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
            family
        });
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        let mut counter = proto::Counter::default();
        let mut gauge = proto::Gauge::default();
        counter.set_value(value);
        gauge.set_value(value);
        if is_counter {
            metric.set_counter(counter)
        } else {
            metric.set_gauge(gauge)
        }
        family.mut_metric().push(metric);
    }

    fn count(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: impl Into<u64>) {
        self.put(name, help, labels, value.into() as f64);
    }

    fn moment(&mut self, name: &'static str, help: &str, labels: Labels<'_>, at: Instant) {
        let now = since_1970();
        self.put(name, help, labels, now.saturating_sub(at.elapsed()).as_millis() as f64 / 1e3);
    }
}

async fn render(daemon: &Handles) -> anyhow::Result<String> {
    let summary = daemon.rib.ask(|rib| rib.report().summary()).await?;
    let mut series = Series::default();
    router(&mut series, daemon, &summary, &daemon.guarantee().await?);
    for peer in daemon.peers.borrow().iter() {
        neighbor(&mut series, peer, &summary);
    }
    rpki(&mut series, &daemon.rpki.borrow().report().sources, &summary);
    for link in daemon.collectors.borrow().iter() {
        collector(&mut series, &link.lock());
    }
    let mut families: Vec<_> = series.0.into_values().collect();
    families.extend(daemon.fib_latency.collect());
    families.extend(ProcessCollector::new(std::process::id() as i32, "steadyd").collect());
    Ok(TextEncoder::new().encode_to_string(&families)?)
}

#[rustfmt::skip]
fn router(series: &mut Series, daemon: &Handles, summary: &Summary, guarantee: &Guarantee) {
    let fib = *daemon.fib_stats.borrow();
    let state = *daemon.state.borrow();
    series.count("build_info", "The version that is running.", &[("version", env!("CARGO_PKG_VERSION"))], true);
    series.count("promise_unconditional", "1 unless a neighbor makes the promise conditional.", &[], guarantee.unconditional);
    for condition in &guarantee.conditions {
        series.count("promise_condition_info", "What makes the promise conditional.", &[("neighbor", &condition.neighbor), ("key", &condition.key)], true);
    }
    series.count("last_reload_successful", "1 unless the last reload was refused or rolled back.", &[], state.reloaded);
    series.count("reload_unconfirmed", "1 while a reload waits to be confirmed.", &[], state.unconfirmed);
    series.count("draining", "1 while the router is drained.", &[], state.draining);
    series.count("restarting", "1 while it waits for its neighbors' routes after a restart.", &[], summary.restarting);
    series.moment("last_reload_timestamp_seconds", "When the file was last read.", &[], state.reloaded_at);
    series.moment("last_route_change_timestamp_seconds", "When a chosen route last changed.", &[], summary.last_change);
    for family in Family::ALL {
        series.count("rib_routes", "Prefixes with a chosen route.", &[("family", family.name())], summary.chosen[family]);
        series.count("fib_routes", "Our routes in the kernel.", &[("family", family.name())], fib.installed[family]);
    }
    series.count("originated_unanchored", "Prefixes of originate whose unused parts follow a shorter route.", &[], summary.bouncing as u64);
    for (state, count) in ["accepted", "rejected"].into_iter().zip(summary.announced) {
        series.count("announced_routes", "Routes from programs, by what originate-policy makes of them.", &[("state", state)], count as u64);
    }
    series.count("announced_expired_total", "Routes from programs whose lease has run out.", &[], daemon.announcements.expired());
    series.count("rib_attribute_sets", "Distinct attribute sets held.", &[], summary.attribute_sets as u64);
    series.count("fib_nexthops", "Our nexthop objects in the kernel.", &[], fib.nexthops);
    series.count("fib_backlog_routes", "Routes that wait to be written, repaired or tried again.", &[], summary.fib_backlog as u64 + fib.waiting);
    series.count("fib_writes_total", "Routes and groups written to the kernel.", &[], fib.writes);
    series.count("fib_errors_total", "Routes that the kernel refused.", &[], fib.errors);
    series.count("fib_repairs_total", "Routes restored after another program touched them.", &[], fib.repairs);
    series.count("rib_backlog_routes", "Routes that a reload, a lost neighbor or a sweep has yet to get to.", &[], summary.job_backlog as u64);
    series.count("log_lines_dropped_total", "Log lines that were dropped because standard error took no more.", &[], crate::logging::dropped_lines());
    series.count("netlink_dumps_total", "Times that the kernel's links or routes were read whole.", &[], fib.dumps);
    series.count("netlink_overruns_total", "Times that kernel events were lost and everything was read again.", &[], fib.overruns);
}

#[rustfmt::skip]
fn rpki(series: &mut Series, sources: &[SourceView], summary: &Summary) {
    if sources.is_empty() {
        return;
    }
    series.count("rpki_has_records", "1 while some source's records count. Otherwise every route is not-found.", &[], sources.iter().any(|source| source.in_use));
    series.count("rpki_waiting", "1 while the start holds learned routes back for a cache.", &[], summary.awaits_records);
    for source in sources {
        let which = ("source", &*source.name);
        series.count("rpki_source_up", "1 if the cache's last answer, or the last reading of the file, was good.", &[which], source.up);
        series.count("rpki_source_in_use", "1 for the source whose records count.", &[which], source.in_use);
        series.count("rpki_source_failures_total", "Connections, queries and readings that failed.", &[which], source.failures);
        series.count("rpki_aspas", "The ASes that have an ASPA.", &[which], source.aspas);
        for family in Family::ALL {
            series.count("rpki_roas", "The source's ROAs.", &[which, ("family", family.name())], source.roas[family]);
        }
        if let Some(age) = source.age {
            series.count("rpki_source_age_seconds", "Since the cache confirmed its records, or the file was written.", &[which], age);
        }
    }
}

#[rustfmt::skip]
fn collector(series: &mut Series, view: &crate::bmp::CollectorView) {
    let which = [("collector", &*view.name)];
    series.count("bmp_up", "1 while the collector is connected.", &which, view.up);
    series.count("bmp_behind", "1 while the collector has yet to be sent something.", &which, view.behind);
    series.count("bmp_connections_total", "Connections to the collector, each with the whole table.", &which, view.connections);
    series.count("bmp_sent_bytes_total", "What the collector has been sent.", &which, view.bytes_sent);
}

#[rustfmt::skip]
fn neighbor(series: &mut Series, peer: &PeerHandle, summary: &Summary) {
    let config = &peer.neighbor;
    let status = Status::clone(&peer.status.lock());
    let who = ("neighbor", &*config.name);
    let kind = if config.is_member() { "member" } else { "outside" };
    series.count("neighbor_info", "Whether a neighbor is a member or outside.", &[who, ("kind", kind)], true);
    let asn = peer.asn().map(|asn| asn.to_string()).unwrap_or_default();
    let address = config.peering.fixed_address().map(|address| address.to_string()).unwrap_or_default();
    let [description, group] = [&config.description, &config.group].map(|text| text.as_deref().unwrap_or_default());
    let details = [who, ("asn", &asn), ("address", &address), ("description", description), ("group", group)];
    series.count("neighbor_details_info", "A neighbor's AS, address, description and group.", &details, true);
    series.count("neighbor_drained", "1 while this one session is drained.", &[who], config.terms.drained);
    series.count("neighbor_disabled", "1 while the session is kept down on purpose.", &[who], config.disabled);
    series.count("restart_awaited", "1 while our restart waits for the neighbor's routes.", &[who], summary.awaited.contains(&config.name));
    series.count("session_up", "1 if the session is established.", &[who], status.agreement.is_some());
    series.count("session_state", "0 idle, 1 active, 2 connect, 3 open-sent, 4 open-confirm, 5 established.", &[who], status.state as u8);
    series.moment("session_last_change_timestamp_seconds", "When the session last came up or went down.", &[who], status.since);
    series.count("session_flaps_total", "Established sessions that ended.", &[who], status.flaps);
    series.count("malformed_updates_total", "UPDATEs with a malformed attribute.", &[who], status.malformed);
    series.count("prefix_limit", "The neighbor's max-prefixes.", &[who], config.max_prefixes);
    series.count("prefix_limit_used", "The routes that count toward max-prefixes.", &[who], summary.offered.get(&config.name).copied().unwrap_or(0));
    if let Some(limit) = config.max_prefixes_out {
        series.count("prefix_limit_out", "The neighbor's max-prefixes-out.", &[who], limit);
        series.count("prefixes_withheld", "Prefixes that max-prefixes-out keeps from the neighbor.", &[who], summary.withheld.get(&config.name).copied().unwrap_or(0));
    }
    series.count("routes_stale", "1 while the neighbor has routes to confirm.", &[who], summary.stale.contains(&config.name));
    if config.bfd.is_some() {
        series.count("bfd_up", "1 if the BFD session is up.", &[who], status.bfd == Some(steadyd_proto::bfd::State::Up));
        series.count("bfd_failures_total", "Failures that BFD has found.", &[who], status.bfd_failures);
    }
    for (name, help, counts) in [("messages_received_total", "Messages received.", status.received), ("messages_sent_total", "Messages sent.", status.sent)] {
        let MessageCounts { open, update, notification, keepalive, refresh, .. } = counts;
        for (kind, count) in [("open", open), ("update", update), ("notification", notification), ("keepalive", keepalive), ("refresh", refresh)] {
            series.count(name, help, &[who, ("type", kind)], count);
        }
    }
    if let Some((counts, round_trip)) = status.datagrams {
        series.count("datagrams_sent_total", "UDP datagrams sent.", &[who], counts.sent);
        series.count("datagrams_received_total", "UDP datagrams accepted.", &[who], counts.received);
        series.count("datagrams_lost_total", "UDP datagrams with routes that were given up as lost.", &[who], counts.lost);
        for (reason, count) in [("forged", counts.forged), ("stale", counts.stale), ("garbled", counts.garbled)] {
            series.count("datagrams_refused_total", "UDP datagrams that changed nothing.", &[who, ("reason", reason)], count);
        }
        series.count("digest_repairs_total", "Routes sent again because digests differed.", &[who], counts.repaired);
        if let Some(mtu) = status.path_mtu {
            series.count("path_mtu_bytes", "The largest packet that the path carries, while that is less than packet-size.", &[who], mtu as u64);
        }
        if let Some(time) = round_trip {
            series.put("round_trip_seconds", "The smoothed time of a round trip.", &[who], time.as_secs_f64());
        }
    }
    for family in config.peering.session.families.enabled() {
        let counts: Counts = summary.neighbors.get(&config.name).map(|counts| counts[family]).unwrap_or_default();
        let labels = [who, ("family", family.name())];
        if let Some(limit) = config.max_prefixes_of[family] {
            series.count("family_prefix_limit", "The neighbor's limit for one family.", &labels, limit);
            series.count("family_prefix_limit_used", "The routes that count toward it.", &labels, counts.counted);
        }
        series.count("prefixes_received", "Prefixes that the neighbor announces.", &labels, counts.received());
        series.count("prefixes_accepted", "Those of them that can be chosen.", &labels, counts.accepted);
        series.count("prefixes_advertised", "Prefixes announced to the neighbor.", &labels, counts.advertised);
        series.count("routes_oversized_total", "Routes withheld because their attributes fit no message.", &labels, counts.oversized);
        for (reason, count) in counts.reasons() {
            series.count("prefixes_rejected", "Prefixes received and not accepted.", &[labels[0], labels[1], ("reason", reason)], count);
        }
    }
}
