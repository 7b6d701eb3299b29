//! What traffic classes need in the kernel beside their routes: rules, and ways back to the main
//! table.

use super::netlink::{Requests, RouteKey, Rule, Socket};
use super::survey;
use ahash::AHashSet;
use std::io;
use steadyd_config::Kernel;
use steadyd_proto::Family;
use steadyd_rib::host::Host;

/// Before the main table's rule, which has 32766.
const FIRST_PRIORITY: u32 = 17900;

/// Makes our rules those that `kernel` calls for, or with `wanted` false none.
pub(super) fn sync_rules(
    socket: &mut Socket,
    kernel: &Kernel,
    host: &Host,
    wanted: bool,
) -> io::Result<()> {
    let in_use =
        |family: &Family| host.addresses.iter().any(|ours| Family::of(ours.local) == *family);
    let classes = (FIRST_PRIORITY..).zip(&kernel.classes).filter(|_| wanted);
    let rules = classes.flat_map(|(priority, class)| {
        Family::ALL.into_iter().filter(in_use).map(move |family| Rule {
            family,
            priority,
            table: class.table,
            selector: Some(class.selector),
        })
    });
    let rules = rules.collect::<Vec<_>>();
    let present = survey::rules(socket, kernel.protocol)?;
    let surplus = present.iter().filter(|rule| !rules.contains(rule)).map(|rule| (rule, false));
    let mut added = false;
    for (&rule, wanted) in
        surplus.chain(rules.iter().filter(|rule| !present.contains(rule)).map(|rule| (rule, true)))
    {
        added |= wanted;
        socket
            .ask(kernel.protocol, |out| out.rule(rule, wanted))
            .map_err(|why| io::Error::other(format!("cannot change a class's rule: {why}")))?;
    }
    // An older kernel ignores the DSCP, and would send every packet to the class's table.
    if added && survey::rules(socket, kernel.protocol)?.iter().any(|rule| rule.selector.is_none()) {
        sync_rules(socket, kernel, host, false)?;
        return Err(io::Error::other(
            "rules by `dscp` need Linux 6.12: mark the packets with nftables, and use `fwmark`",
        ));
    }
    Ok(())
}

/// A class's table holds only learned routes, so one of them that covers a connected or static
/// prefix would take its packets. A `throw` route for each such prefix sends them on instead.
#[derive(Default)]
pub(super) struct Throws(pub(super) AHashSet<RouteKey>);

impl Throws {
    pub(super) fn is_one(key: RouteKey, kernel: &Kernel) -> bool {
        key.metric == Throws::metric(kernel)
            && kernel.classes.iter().any(|class| class.table == key.table)
    }

    /// Worse than our own, so that a learned route of the same prefix stands.
    fn metric(kernel: &Kernel) -> u32 {
        kernel.metric.wrapping_add(1)
    }

    pub(super) fn sync(
        &mut self,
        socket: &mut Socket,
        kernel: &Kernel,
        host: &Host,
    ) -> io::Result<()> {
        let keys = |table| {
            host.foreign_prefixes().map(move |prefix| RouteKey {
                prefix,
                table,
                metric: Throws::metric(kernel),
            })
        };
        let wanted: AHashSet<RouteKey> =
            kernel.classes.iter().flat_map(|class| keys(class.table)).collect();
        let mut requests = Requests::new(kernel.protocol);
        for &key in wanted.symmetric_difference(&self.0) {
            if wanted.contains(&key) {
                requests.put_throw(key)
            } else {
                requests.delete_route(key)
            }
            if requests.len() == Socket::BATCH {
                socket.write(&mut requests)?;
            }
        }
        self.0 = wanted;
        socket.write(&mut requests).map(drop)
    }
}
