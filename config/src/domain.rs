//! `[domain]` and `[class.NAME]`.

use crate::reader::{Reader, Table};
use crate::{ClassRule, Kernel, Selector, keys, value};
use steadyd_policy::{Class, ClassOrder, Domain, Error};
use steadyd_proto::{Asn, RouterId};

const MAX_CLASSES: usize = 8;

/// Also gives `kernel` the classes' tables and rules.
pub(crate) fn read<'a>(
    reader: &mut Reader<'a>,
    file: &Table<'a>,
    own: Asn,
    id: RouterId,
    kernel: &mut Kernel,
) -> Domain {
    let section = reader.section(file, "domain");
    let asns = reader.list(&section, "asns", value::asn_range).into_iter().flatten().collect();
    let order = reader.get(&section, "order", value::parsed);
    let order_is_wrong = order.is_none() && section.has("order");
    let mut domain = Domain::new(own, id, &asns, order.unwrap_or_default());
    let max_routes = reader.integer(&section, "max-routes");
    if domain.order().is_partial() {
        domain.max_routes = max_routes;
    }
    let mut classes = reader.named(file, "class");
    classes.sort_by_key(|(name, _)| *name);
    for (name, table) in classes {
        let table = reader.table(Some(table), keys::CLASS);
        if domain.classes.len() == MAX_CLASSES {
            reader.error(Error::new(
                table.span,
                format!("there may be at most {MAX_CLASSES} classes"),
            ));
            break;
        }
        let order = |found| ClassOrder::new(value::text(found)?, domain.order());
        let order = (!order_is_wrong)
            .then(|| reader.require(&table, "order", "\"lex(bandwidth, delay)\"", order))
            .flatten();
        if let (Some(rule), Some(order)) = (read_rule(reader, &table, kernel), order) {
            let dscp = if let Selector::Dscp(dscp) = rule.selector { Some(dscp) } else { None };
            domain.classes.push(Class::new(name, order, dscp));
            kernel.classes.push(rule);
        }
    }
    domain
}

fn read_rule<'a>(reader: &mut Reader<'a>, class: &Table<'a>, kernel: &Kernel) -> Option<ClassRule> {
    reader.require(class, "table", "101", |_| Ok(()));
    let table = reader.optional(class, "table");
    if class.has("dscp") == class.has("fwmark") {
        reader.refuse(
            class,
            "fwmark",
            "a class needs one way to tell its packets",
            "set either `dscp` or `fwmark`",
        );
    }
    let selector = reader
        .optional(class, "dscp")
        .map(Selector::Dscp)
        .or(reader.optional(class, "fwmark").map(Selector::Mark));
    let rule = ClassRule { table: table?, selector: selector? };
    if [253, 254, 255, kernel.table].contains(&rule.table)
        || kernel.classes.iter().any(|other| other.table == rule.table)
    {
        reader.refuse(class, "table", "this table is in use", "give each class a table of its own");
    }
    if kernel.classes.iter().any(|other| other.selector == rule.selector) {
        reader.error(Error::new(class.span.clone(), "another class takes the same packets"));
    }
    Some(rule)
}
