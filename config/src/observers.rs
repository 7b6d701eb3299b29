//! `[bmp]` and `[looking-glass]`.

use crate::reader::{Reader, Table};
use crate::{keys, rpki, value};
use std::net::SocketAddr;
use steadyd_proto::bmp::View;

/// Each costs the RIB some work for every route.
const MAX_COLLECTORS: usize = 16;

/// A station that is sent our routes by BMP.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collector {
    /// The operator's name for it.
    pub name: String,
    /// `HOST:PORT`.
    pub address: String,
    /// What it is sent.
    pub views: Vec<View>,
}

/// The web page that shows neighbors and routes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LookingGlass {
    /// Where it is served, if anywhere.
    pub listen: Option<SocketAddr>,
    /// The most routes in one answer.
    pub max_routes: usize,
    /// How many queries one client may make in a minute.
    pub max_queries: u32,
}

pub(crate) fn read_collectors<'a>(reader: &mut Reader<'a>, file: &Table<'a>) -> Vec<Collector> {
    let mut collectors = Vec::<Collector>::new();
    for (name, table) in reader.named(file, "bmp") {
        let table = reader.table(Some(table), keys::BMP);
        let address = reader.require(&table, "address", "\"192.0.2.50:11019\"", rpki::server);
        let errors = reader.errors.len();
        let listed =
            reader.list(&table, "monitor", |found| value::named(found, &View::ALL, View::name));
        let mut views = View::ALL.to_vec();
        views.retain(|view| listed.as_ref().is_none_or(|listed| listed.contains(view)));
        if views.is_empty() && reader.errors.len() == errors {
            reader.refuse(&table, "monitor", "it would be sent nothing", "remove the key");
        }
        let Some(address) = address else { continue };
        if let Some(other) = collectors.iter().find(|other| other.address == address) {
            let cause = format!("collector `{}` has this address too", other.name);
            reader.refuse(&table, "address", &cause, "keep one");
        } else if collectors.len() == MAX_COLLECTORS {
            let cause = format!("there may be at most {MAX_COLLECTORS} collectors");
            reader.refuse(&table, "address", &cause, "remove one");
        } else {
            collectors.push(Collector { name: name.into(), address, views });
        }
    }
    collectors
}

pub(crate) fn read_looking_glass<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    metrics: Option<SocketAddr>,
) -> LookingGlass {
    let section = reader.section(file, "looking-glass");
    let listen = reader.get(&section, "listen", value::socket_address);
    if listen.is_some() && listen == metrics {
        reader.refuse(&section, "listen", "the metrics are served there", "give it another port");
    }
    LookingGlass {
        listen,
        max_routes: reader.integer(&section, "max-routes"),
        max_queries: reader.integer(&section, "max-queries"),
    }
}
