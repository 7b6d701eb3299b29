//! Reads the file, section by section.

use crate::reader::{Reader, Table};
use crate::report::{Kind, MAX_FINDINGS};
use crate::{Config, Kernel, Listen, Origination, Report, SourceFile, keys, neighbor, value};
use std::net::IpAddr;
use std::{path::PathBuf, sync::Arc};
use steadyd_policy::{Error, Policy, PrefixRange, is_keyword};
use steadyd_proto::{Asn, Family, PerFamily, Prefix, RouterId};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub(crate) fn read(source: Arc<SourceFile>) -> Result<Config, Report> {
    let (tree, faults) = DeTable::parse_recoverable(source.text());
    if !faults.is_empty() {
        // What the parser guesses past a fault of syntax would only add false errors.
        // Nor can we tell which text is a secret, so if there may be one, no line is shown.
        let wary = keys::secret_names().any(|key| source.text().contains(key));
        let errors = syntax_errors(&source, &faults);
        let masked = source.masked(wary.then(|| 0..source.text().len()));
        return Err(Report::new(Arc::new(masked), errors, Kind::Errors));
    }
    let tree = Spanned::new(0..0, DeValue::Table(tree.into_inner()));
    let mut reader = Reader::new(&source);
    let file = reader.table(Some(&tree), keys::FILE);
    read_library(&mut reader, &file);

    if !file.has("router") {
        let fix = "start with `[router]`, `asn = 65001` and `id = \"192.0.2.1\"`, each on a line";
        reader.refuse(&file, "router", "there is no `[router]` section", fix);
    }
    let router = reader.section(&file, "router");
    // Stand-ins let the rest be checked too; an error has been recorded for each.
    let asn = reader.require(&router, "asn", "65001", value::asn).unwrap_or(Asn::TRANS);
    let id = reader.require(&router, "id", "\"192.0.2.1\"", value::parsed);
    let id = id.or(RouterId::new(1)).expect("1 is a router ID");

    let section = reader.section(&file, "kernel");
    let mut kernel = read_kernel(&mut reader, &section);
    let mut domain = crate::domain::read(&mut reader, &file, asn, id, &mut kernel);
    domain.off_link_multipath = reader.flag(&section, "off-link-multipath");

    reader.order = Some(domain.order().clone());

    let origination = read_origination(&mut reader, &file, &router);
    let mut addresses = reader.list(&router, "listen", value::address);
    addresses.iter_mut().for_each(sort_unique);
    let listen = Listen { addresses, port: reader.integer(&router, "port") };
    let section = reader.section(&file, "control");
    let control_socket = reader.get(&section, "socket", socket_path);
    let section = reader.section(&file, "metrics");
    let metrics = reader.get(&section, "listen", value::socket_address);

    let foreign = reader
        .get(&router, "software", |found| value::one_of(found, "other", "steadyd"))
        .unwrap_or(false);
    let neighbors = neighbor::read_all(&mut reader, &file, &domain, foreign);
    let tests = crate::policy_tests::run_all(&mut reader, &file, &domain, &neighbors);

    let Reader { errors, warnings, secrets, .. } = reader;
    let source = Arc::new(source.masked(secrets));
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
        listen,
        control_socket,
        metrics,
        kernel,
        neighbors,
        foreign,
        tests,
        source,
        warnings,
    })
}

/// Reads this one key, whatever is wrong with the rest.
pub(crate) fn kernel_protocol(source: &SourceFile) -> u8 {
    let (tree, _) = DeTable::parse_recoverable(source.text());
    let mut reader = Reader::new(source);
    let section = reader.table(tree.get_ref().get("kernel"), keys::KERNEL);
    reader.integer(&section, "protocol")
}

fn sort_unique<T: Ord>(items: &mut Vec<T>) {
    items.sort_unstable();
    items.dedup();
}

fn syntax_errors(source: &SourceFile, faults: &[toml::de::Error]) -> Vec<Error> {
    let mut errors: Vec<Error> = Vec::new();
    for fault in faults.iter().take(MAX_FINDINGS) {
        let span = fault.span().unwrap_or_default();
        let (_, line) = source.line(span.start);
        if errors.iter().any(|error| (line.start..=line.end).contains(&error.span.start)) {
            continue;
        }
        let text = &source.text()[line];
        let help = if text.contains(['“', '”', '‘', '’', '\u{a0}']) {
            "this line has typographic quotes or no-break spaces: use plain ones"
        } else if fault.message().contains("duplicate") {
            "each key and each section may stand only once"
        } else if text.contains('\\') {
            "inside \"…\" a backslash starts an escape: double it, or use '…'"
        } else {
            "addresses, prefixes and policies are text, and need quotes"
        };
        errors.push(Error::new(span, format!("this is not TOML: {}", fault.message())).help(help));
    }
    errors
}

fn socket_path(found: &DeValue) -> value::Converted<PathBuf> {
    let path = value::text(found)?;
    let fits = (1..108).contains(&path.len()) && !path.contains('\0');
    fits.then(|| path.into()).ok_or("the path of a socket must have 1 to 107 bytes".into())
}

fn read_library<'a>(reader: &mut Reader<'a>, file: &Table<'a>) {
    for (name, ranges) in reader.named(file, "prefix-set") {
        let ranges = reader.items(ranges, value::parsed::<PrefixRange>);
        reader.library.define_set(name, ranges.into_iter().collect());
    }
    for (name, text) in reader.named(file, "policy") {
        if is_keyword(name) {
            let error =
                Error::new(text.span(), format!("`{name}` is a word of the policy language"));
            reader.error(error.help("give the policy another name"));
        }
        reader.with_text(text, None, |library, text| library.define(name, text));
    }
    for error in reader.library.check() {
        reader.error(error);
    }
}

fn read_origination<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    router: &Table<'a>,
) -> Origination {
    let mut prefixes =
        reader.list(router, "originate", value::parsed::<Prefix>).unwrap_or_default();
    sort_unique(&mut prefixes);
    let section = reader.section(file, "redistribute");
    Origination {
        prefixes,
        policy: reader
            .policy(router, "originate-policy", "`[router]`")
            .unwrap_or_else(Policy::accept),
        connected: reader.policy(&section, "connected", "`[redistribute]`"),
        statics: reader.policy(&section, "static", "`[redistribute]`"),
    }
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
        max_paths: reader.integer(section, "max-paths"),
        table,
        metric: reader.integer(section, "metric"),
        protocol: reader.integer(section, "protocol"),
        source,
        classes: Vec::new(),
        stale_time: reader.time(section, "stale-time"),
    }
}
