//! Any text is compiled or refused at a real place, and whatever loads between members makes a
//! route worse.
#![no_main]

use std::sync::Arc;
use steadyd_policy::{Domain, Import, Library, Order, Probe, Terms};
use steadyd_proto::{Asn, Attributes, RouterId};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (named, main) = text.split_once('\0').unwrap_or(("", text));
    let mut library = Library::default();
    library.define("p", named.into()).ok();
    let policy = match library.compile(main.into()) {
        Ok(policy) => policy,
        Err(errors) => {
            return assert!(
                errors
                    .iter()
                    .all(|e| main.get(e.span.clone()).or(named.get(e.span.clone())).is_some())
            );
        }
    };
    let [own, from] = [1, 2].map(|n| Asn::new(n).unwrap());
    let id = RouterId::new(1).unwrap();
    let mut sent = Attributes::default();
    sent.path.prepend(from, 2);
    sent.local_pref = Some(100);
    let domain = Domain::new(own, id, &Default::default(), Order::default());
    let sent = Arc::new(sent);
    let apply = |import: Import| {
        let route = import.apply(
            &domain,
            &Terms::default(), (from, id),
            &sent,
            &mut Probe::new("10.0.0.0/8".parse().unwrap()),
        );
        route.ok().map(|route| domain.order().rank(&route))
    };
    let untouched = apply(Import::Member(steadyd_policy::Policy::accept()));
    assert!(apply(Import::Member(policy)).is_none_or(|rank| Some(rank) >= untouched));
});
