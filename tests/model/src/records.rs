//! Some fixed sets of ROAs and ASPAs, about the prefixes and ASes that random networks use.

use crate::route::{Hop, Route};
use crate::underlay::{covers, length_of};
use fastrand::Rng;
use serde_json::json;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

pub(crate) struct Records {
    /// A prefix, its longest length, and an AS.
    roas: Vec<(&'static str, u8, u32)>,
    providers: BTreeMap<u32, Vec<u32>>,
    /// A file that holds them.
    pub(crate) path: String,
}

pub(crate) static RECORDS: LazyLock<[Records; 4]> =
    LazyLock::new(|| [0, 1, 2, 3].map(Records::draw));

impl Records {
    fn draw(seed: u64) -> Records {
        let mut rng = Rng::with_seed(seed);
        let members = (0..7).map(|n| [4_200_000_000, 65_000, 100_000][n as usize % 3] + n);
        let asns: Vec<u32> = members.chain([0, 64300, 64400, 64401, 64511, 64512, 64600]).collect();
        let prefixes =
            ["100.0.0.0/14", "100.2.0.0/16", "198.51.100.0/24", "192.0.2.0/24", "2001:db8::/46"];
        let mut roas = Vec::new();
        for prefix in rng.choose_multiple(prefixes, 3) {
            for asn in rng.choose_multiple(asns.iter().copied(), 8) {
                roas.push((prefix, length_of(prefix) + [0, 2, 8, 8][rng.usize(..4)], asn));
            }
        }
        let mut providers = BTreeMap::new();
        for customer in rng.choose_multiple(asns.iter().copied(), seed as usize * 4) {
            providers.insert(customer, rng.choose_multiple(asns.iter().copied(), 8));
        }
        let roa = |(prefix, longest, asn): &_| json!({"prefix": prefix, "maxLength": longest, "asn": asn});
        let aspa =
            |(customer, providers)| json!({"customer_asid": customer, "providers": providers});
        let text = json!({
            "roas": Vec::from_iter(roas.iter().map(roa)),
            "aspas": Vec::from_iter(providers.iter().map(aspa)),
        });
        Records { path: keep_in_a_file(&text.to_string()), roas, providers }
    }

    pub(crate) fn has_aspas(&self) -> bool {
        !self.providers.is_empty()
    }

    pub(crate) fn validity(&self, prefix: &str, origin: Option<u32>) -> &'static str {
        let mut covering = self.roas.iter().filter(|roa| covers(roa.0, prefix)).peekable();
        if covering.peek().is_none() {
            "not-found"
        } else if covering
            .any(|&(_, longest, asn)| origin == Some(asn) && length_of(prefix) <= longest)
        {
            "valid"
        } else {
            "invalid"
        }
    }

    /// Looks for a summit: all steps before it climb, all after it descend, and it may be a peering.
    /// Unless the route is from a provider, the summit is the neighbor. `first` is the AS that the path
    /// must start with, if any.
    pub(crate) fn path_validity(
        &self,
        route: &Route,
        first: Option<u32>,
        from_provider: bool,
    ) -> &'static str {
        if route.path.is_empty()
            || route.has_set()
            || first.is_some_and(|_| route.first_as() != first)
        {
            return "invalid";
        }
        let mut asns: Vec<u32> = route.path.iter().rev().flat_map(Hop::asns).copied().collect();
        asns.dedup();
        let has_summit = |unless_attested: bool| {
            let climbs = |from, to| {
                self.providers.get(&from).map_or(unless_attested, |all| all.contains(&to))
            };
            let lowest = if from_provider { 1 } else { asns.len() };
            (lowest..=asns.len()).any(|summit| {
                let (up, down) = asns.split_at(summit);
                up.windows(2).all(|pair| climbs(pair[0], pair[1]))
                    && down.windows(2).all(|pair| climbs(pair[1], pair[0]))
            })
        };
        match (has_summit(false), has_summit(true)) {
            (true, _) => "valid",
            (_, true) => "unknown",
            _ => "invalid",
        }
    }
}

/// It is named after its user and its text, so that runs at the same time agree on it.
fn keep_in_a_file(text: &str) -> String {
    let user = std::fs::metadata("/proc/self").map(|own| std::os::unix::fs::MetadataExt::uid(&own));
    let mut hasher = DefaultHasher::new();
    (user.ok(), text).hash(&mut hasher);
    let path = std::env::temp_dir().join(format!("steadyd-records-{:x}.json", hasher.finish()));
    if std::fs::read_to_string(&path).ok().as_deref() != Some(text) {
        let unfinished = path.with_extension(std::process::id().to_string());
        std::fs::write(&unfinished, text)
            .and_then(|()| std::fs::rename(unfinished, &path))
            .unwrap();
    }
    path.to_str().unwrap().to_owned()
}
