//! Reads the file, section by section.

use crate::document::{self, Document};
use crate::reader::{Reader, Table};
use crate::report::Kind;
use crate::{
    Config, Kernel, Listen, Report, SourceFile, keys, library, neighbor, observers, origination,
    peering, rpki, value,
};
use std::net::IpAddr;
use std::{path::PathBuf, sync::Arc};
use steadyd_proto::{Asn, Family, PerFamily, RouterId};
use toml::Spanned;
use toml::de::DeValue;

pub(crate) fn read(mut source: SourceFile) -> Result<Config, Report> {
    let unreadable = document::include(&mut source);
    let document = Document::parse(&source);
    document.check_syntax(&source)?;
    let tree = Spanned::new(0..0, DeValue::Table(document.tree));
    let mut reader = Reader::new(&source);
    reader.secrets = document.left_out;
    for error in unreadable.into_iter().chain(document.errors) {
        reader.error(error);
    }
    let file = reader.table(Some(&tree), keys::FILE);

    if !file.has("router") {
        let fix = "start with `[router]`, `asn = 65001` and `id = \"192.0.2.1\"`, each on a line";
        reader.refuse(&file, "router", "there is no `[router]` section", fix);
    }
    let router = reader.section(&file, "router");
    // Stand-ins let the rest be checked too; an error has been recorded for each.
    let asn = reader.require(&router, "asn", "65001", value::asn).unwrap_or(Asn::TRANS);
    let id = reader.require(&router, "id", "\"192.0.2.1\"", value::parsed);
    let id = id.or(RouterId::new(1)).expect("1 is a router ID");
    reader.library.define_own_as(asn);
    library::read(&mut reader, &file);

    let section = reader.section(&file, "kernel");
    let mut kernel = read_kernel(&mut reader, &section);
    let mut domain = crate::domain::read(&mut reader, &file, asn, id, &mut kernel);
    domain.off_link_multipath = reader.flag(&section, "off-link-multipath");
    domain.weighted_multipath = reader.flag(&section, "weighted-multipath");
    if domain.weighted_multipath && domain.order().is_partial() {
        let cause = "under a partial order each class has next hops of its own, and one sum cannot stand for them";
        reader.refuse(&section, "weighted-multipath", cause, "remove the key");
    }
    kernel.vrf = read_vrf(&mut reader, &router, &section, &kernel);

    reader.order = Some(domain.order().clone());

    let rpki;
    (rpki, domain.records) = rpki::read(&mut reader, &file);
    reader.has_records = rpki.is_some();

    kernel.filter = reader.policy(&section, "filter", "`[kernel]`");
    if section.has("filter") && !kernel.install {
        let cause = "this filters nothing, since `install` is off";
        reader.warn(steadyd_policy::Error::new(section.span_of("filter"), cause));
    }
    let origination = origination::read(&mut reader, &file, &router, &domain);
    domain.suppressed = origination.suppressed();
    if kernel.metric >= u32::MAX - 1
        && (origination.discards_unused || !origination.aggregates.is_empty())
    {
        let cause = "the worst metrics are needed for the blackholes of our own prefixes";
        reader.refuse(&section, "metric", cause, "lower it");
    }
    let mut addresses = reader.list(&router, "listen", value::address);
    addresses.iter_mut().for_each(sort_unique);
    let listen = Listen { addresses, port: reader.integer(&router, "port") };
    let section = reader.section(&file, "control");
    let control_socket = reader.get(&section, "socket", socket_path);
    let max_announced = reader.integer(&section, "max-announced");
    let section = reader.section(&file, "metrics");
    let metrics = reader.get(&section, "listen", value::socket_address);
    let collectors = observers::read_collectors(&mut reader, &file);
    let looking_glass = observers::read_looking_glass(&mut reader, &file, metrics);

    let foreign = reader
        .get(&router, "software", |found| value::one_of(found, "other", "steadyd"))
        .unwrap_or(false);
    let neighbors = neighbor::read_all(&mut reader, &file, &domain, foreign);
    domain.local_asns = neighbors.iter().filter_map(|neighbor| neighbor.terms.local_as).collect();
    sort_unique(&mut domain.local_asns);
    domain.has_long_lived_routes =
        neighbors.iter().any(|neighbor| neighbor.peering.session.long_lived_time.is_some());
    domain.clients = neighbors.iter().flat_map(|neighbor| neighbor.client_addresses()).collect();
    let tests = crate::policy_tests::run_all(&mut reader, &file, &domain, &neighbors);

    let Reader { errors, warnings, secrets, library, .. } = reader;
    let source = Arc::new(source.masked(&secrets));
    if !errors.is_empty() {
        return Err(Report::new(source, errors, Kind::Errors));
    }
    let warnings = Report::new(source.clone(), warnings, Kind::Warnings);
    let range = |neighbor: &Arc<crate::Neighbor>| match neighbor.peering.search {
        Some(crate::Search::Range(range, _)) if !neighbor.disabled => Some(range),
        _ => None,
    };
    Ok(Config {
        ranges: neighbors.iter().filter_map(range).collect(),
        id,
        domain,
        origination,
        rpki,
        listen,
        control_socket,
        max_announced,
        metrics,
        collectors,
        looking_glass,
        sets: library.into_sets(),
        kernel,
        neighbors,
        foreign,
        tests,
        source,
        warnings,
    })
}

/// Reads this one key, whatever is wrong with the rest.
pub(crate) fn kernel_protocol(mut source: SourceFile) -> u8 {
    document::include(&mut source);
    let document = Document::parse(&source);
    let mut reader = Reader::new(&source);
    let section = reader.table(document.tree.get("kernel"), keys::KERNEL);
    reader.integer(&section, "protocol")
}

fn sort_unique<T: Ord>(items: &mut Vec<T>) {
    items.sort_unstable();
    items.dedup();
}

fn socket_path(found: &DeValue) -> value::Converted<PathBuf> {
    let path = value::text(found)?;
    let fits = (1..108).contains(&path.len()) && !path.contains('\0');
    fits.then(|| path.into()).ok_or("the path of a socket must have 1 to 107 bytes".into())
}

fn read_vrf<'a>(
    reader: &mut Reader<'a>,
    router: &Table<'a>,
    section: &Table<'a>,
    kernel: &Kernel,
) -> Option<String> {
    let vrf = reader.get(router, "vrf", |found| peering::interface_name(value::text(found)?))?;
    if section.has("table") {
        reader.refuse(section, "table", "the VRF has its own table", "remove the key");
    }
    if !kernel.classes.is_empty() {
        let cause = "the rules of classes would take packets of every VRF but this one";
        reader.refuse(router, "vrf", cause, "remove the classes");
    }
    if kernel.install && !section.has("protocol") {
        let cause = "a daemon owns all routes that carry its `[kernel] protocol`, in every VRF";
        reader.refuse(router, "vrf", cause, "give each VRF a number of its own there, such as 180");
    }
    Some(vrf)
}

fn read_kernel<'a>(reader: &mut Reader<'a>, section: &Table<'a>) -> Kernel {
    let mut source = PerFamily::<Option<IpAddr>>::default();
    for address in reader.list(section, "source", value::address).into_iter().flatten() {
        if source[Family::of(address)].replace(address).is_some() {
            reader.refuse(section, "source", "two source addresses of one family", "keep one");
        }
    }
    let table = reader.integer(section, "table");
    if table == 255 {
        reader.refuse(section, "table", "table 255 is the kernel's own", "the main table is 254");
    }
    Kernel {
        install: reader.flag(section, "install"),
        filter: None,
        vrf: None,
        max_paths: reader.integer(section, "max-paths"),
        table,
        metric: reader.integer(section, "metric"),
        protocol: reader.integer(section, "protocol"),
        source,
        classes: Vec::new(),
        stale_time: reader.time(section, "stale-time"),
    }
}
