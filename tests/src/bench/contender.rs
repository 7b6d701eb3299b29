//! The daemons, each configured as its manual would advise for the job.

use super::rpki::CACHE;
use super::table::{BARRED_ASES, address, asn, tag};
use crate::Host;
use std::time::Duration;
use steadyd_proto::{Family, Prefix};

pub(super) const STEADYD_COMMAND: &str = "steadyd run --config /run/conf --log-level warn";

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Contender {
    Steadyd,
    SteadydUdp,
    Released,
    Bird,
    Frr,
    Openbgpd,
    Gobgp,
}

/// What a daemon is to do. Nothing is sent to feeders, and nothing accepted from receivers.
#[derive(Default)]
pub(super) struct Job<'a> {
    pub(super) feeders: usize,
    pub(super) receivers: usize,
    pub(super) kernel: bool,
    /// If not empty, feeders' routes go through the policy, which rejects these.
    pub(super) barred: &'a [Prefix],
    /// Whether feeders' routes are rejected if the cache's records make them invalid.
    pub(super) validates: bool,
    /// Whether each receiver has an export of its own, which adds its [`tag`].
    pub(super) tags: bool,
    /// This daemon's end, 1 or 2, of link 9 to another of its kind.
    pub(super) twin: Option<u32>,
}

impl Job<'_> {
    fn asn(&self) -> u32 {
        4_000_000_000 + self.twin.unwrap_or(0)
    }

    /// One piece of text for each speaker, from its number and whether it is a feeder.
    fn each(&self, text: impl Fn(usize, bool) -> String) -> String {
        (0..self.feeders + self.receivers).map(|n| text(n, n < self.feeders)).collect()
    }

    fn twin(&self, text: impl Fn(String, u32) -> String) -> String {
        self.twin
            .map(|end| text(format!("10.0.9.{}", 3 - end), 4_000_000_003 - end))
            .unwrap_or_default()
    }

    fn barred(
        &self,
        family: Option<Family>,
        text: impl Fn(usize, Prefix) -> String,
    ) -> Vec<String> {
        self.barred
            .iter()
            .enumerate()
            .filter(|(_, p)| family.is_none_or(|f| p.family() == f))
            .map(|(n, &p)| text(n, p))
            .collect()
    }

    fn with_policy(&self, text: String) -> String {
        if self.barred.is_empty() { String::new() } else { text }
    }
}

impl Contender {
    pub(super) fn name(self) -> &'static str {
        ["steadyd", "steadyd UDP", "released", "BIRD", "FRR", "OpenBGPD", "GoBGP"][self as usize]
    }

    pub(super) fn is_ours(self) -> bool {
        matches!(self, Contender::Steadyd | Contender::SteadydUdp | Contender::Released)
    }

    pub(super) fn start(self, host: &Host, job: &Job<'_>) {
        let (config, command) = match self {
            Contender::Steadyd | Contender::Released => (steadyd(job, ""), STEADYD_COMMAND),
            Contender::SteadydUdp => (
                steadyd(job, "transport = 'udp'\nkey = 'a key for the benchmark'"),
                STEADYD_COMMAND,
            ),
            Contender::Bird => (bird(job), "bird -f -c /run/conf -s /run/bird.ctl"),
            Contender::Frr => {
                host.sh("mkdir -p /run/frr; chmod 777 /run/frr; mount -t tmpfs tmpfs /var/tmp");
                crate::Frr::start_daemon(host, "zebra");
                (
                    frr(job),
                    if job.kernel {
                        "/usr/lib/frr/bgpd -f /run/conf -P 0"
                    } else {
                        "/usr/lib/frr/bgpd -f /run/conf -P 0 --no_kernel"
                    },
                )
            }
            Contender::Openbgpd => {
                host.sh("mkdir -p /run/openbgpd");
                (openbgpd(job), "/usr/sbin/bgpd -d -f /run/conf")
            }
            Contender::Gobgp => (
                gobgp(job),
                "gobgpd -f /run/conf -t toml -l error --api-hosts 127.0.0.1:50051 --pprof-disable",
            ),
        };
        host.write("conf", &config);
        host.spawn(&command.split(' ').collect::<Vec<_>>()).unwrap();
    }
}

/// The CPU time so far and the peak memory in MiB, of everything that runs on a host.
pub(super) fn usage(host: &Host) -> (Duration, f64) {
    let read = || {
        let mut ticks = 0;
        let mut kibibytes = 0.0;
        for process in std::fs::read_dir("/proc").unwrap().flatten() {
            let [stat, status] = ["stat", "status"]
                .map(|name| std::fs::read_to_string(process.path().join(name)).unwrap_or_default());
            if process.file_name().to_string_lossy().parse::<u32>().is_ok()
                && !stat.contains("(sh)")
                && !stat.contains("(cat)")
            {
                ticks += stat
                    .rsplit(')')
                    .next()
                    .unwrap()
                    .split(' ')
                    .skip(12)
                    .take(2)
                    .flat_map(str::parse::<u64>)
                    .sum::<u64>();
                kibibytes += status
                    .lines()
                    .filter_map(|line| {
                        line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok()
                    })
                    .sum::<f64>();
            }
        }
        (Duration::from_millis(ticks * 10), kibibytes / 1024.0)
    };
    host.enter(read).unwrap()
}

fn steadyd(job: &Job<'_>, transport: &str) -> String {
    let [through, from, a, b] = BARRED_ASES;
    let policy = job.with_policy(format!(
        r#"if prefix in barred or path-matches "_{through}_" or path-matches "_{from}$" or path-matches "_({a}|{b})_" {{ reject }}
        if community 3856:55300 {{ add-community 1:1 }}; remove-community 3856:*; add-community 1:2;"#
    ));
    let (rpki, policy) = match job.validates {
        true => {
            (format!("[rpki]\nservers = '{CACHE}:3323'\n"), "if rpki invalid { reject };".into())
        }
        false => (String::new(), policy),
    };
    format!(
        "{rpki}[router]\nasn = {}\nid = '1.1.1.{}'\n[domain]\nasns = '4000000000-4000000002'\n[kernel]\ninstall = {}\n[prefix-set]\nbarred = [\n{}]\n\
         [group.true]\npassive = true\nmax-prefixes = 20000000\nimport = '''{policy} accept'''\nexport = 'reject'\n\
         [group.false]\npassive = true\nimport = 'reject'\nexport = 'accept'\n{}{}",
        job.asn(),
        job.asn() % 10,
        job.kernel,
        job.barred(None, |_, prefix| format!("'{prefix}',\n")).concat(),
        job.each(|n, feeds| format!(
            "[neighbor.n{n}]\naddress = '{}'\nasn = {}\ngroup = '{feeds}'\n{}",
            address(n),
            asn(n),
            match job.tags && !feeds {
                true => format!("export = 'add-community {}; accept'\n", tag(n)),
                false => String::new(),
            }
        )),
        job.twin(|address, asn| format!(
            "[neighbor.twin]\naddress = '{address}'\nasn = {asn}\n{transport}"
        )),
    )
}

fn bird(job: &Job<'_>) -> String {
    let [through, from, a, b] = BARRED_ASES;
    let filter = |family: Family| {
        let set = job.barred(Some(family), |_, prefix| prefix.to_string());
        let in_set = if set.is_empty() {
            String::new()
        } else {
            format!("if net ~ [{}] then reject;", set.join(",\n"))
        };
        let rest = job.with_policy(format!(
            "if bgp_path ~ [= * {through} * =] || bgp_path ~ [= * {from} =] || bgp_path ~ [{a}, {b}] then reject;
             if (3856, 55300) ~ bgp_community then bgp_community.add((1, 1)); bgp_community.delete([(3856, *)]); bgp_community.add((1, 2));"
        ));
        format!("filter in_{family} {{ {in_set} {rest} accept; }}\n")
    };
    let own = job.asn();
    let channels = |feeds| match feeds {
        // Without an import table it would need the neighbor to send everything again.
        true if job.validates => {
            "ipv4 { import table on; import where roa_check(r4) != ROA_INVALID; export none; }; ipv6 { import none; export none; };"
        }
        true if job.barred.is_empty() => {
            "ipv4 { import all; export none; }; ipv6 { import all; export none; };"
        }
        true => {
            "ipv4 { import filter in_ipv4; export none; }; ipv6 { import filter in_ipv6; export none; };"
        }
        false => "ipv4 { import none; export all; }; ipv6 { import none; export all; };",
    };
    let channels = |n: usize, feeds: bool| match (job.tags && !feeds, tag(n).parts()) {
        (true, [high, low]) => channels(feeds).replace(
            "export all",
            &format!("export filter {{ bgp_community.add(({high}, {low})); accept; }}"),
        ),
        (false, _) => channels(feeds).to_owned(),
    };
    let rpki = match job.validates {
        true => format!(
            "roa4 table r4; roa6 table r6; protocol rpki cache {{ roa4 {{ table r4; }}; roa6 {{ table r6; }}; remote {CACHE} port 3323; }}"
        ),
        false => String::new(),
    };
    format!(
        "router id 1.1.1.{};\nprotocol device {{}}\n{rpki}\n{}{}{}{}{}",
        own % 10,
        if job.kernel { "protocol kernel { scan time 3600; ipv4 { export all; }; }\n" } else { "" },
        filter(Family::Ipv4),
        filter(Family::Ipv6),
        job.each(|n, feeds| format!("protocol bgp {{ local as {own}; neighbor {} as {}; passive; {} }}\n", address(n), asn(n), channels(n, feeds))),
        job.twin(|address, asn| format!("protocol bgp {{ local as {own}; neighbor {address} as {asn}; connect delay time 1; ipv4 {{ import all; export all; }}; }}")),
    )
}

fn frr(job: &Job<'_>) -> String {
    let [through, from, a, b] = BARRED_ASES;
    let set = job.barred(None, |n, prefix| {
        format!(
            "{} prefix-list barred seq {} permit {prefix}\n",
            if prefix.family() == Family::Ipv4 { "ip" } else { "ipv6" },
            n + 1
        )
    });
    let policy = job.with_policy(format!(
        "{}bgp as-path access-list bad permit _{through}_\nbgp as-path access-list bad permit _{from}$\nbgp as-path access-list bad permit _({a}|{b})_
bgp community-list standard one permit 3856:55300\nbgp community-list expanded theirs permit ^3856:
route-map in deny 1\n match ip address prefix-list barred\nroute-map in deny 2\n match ipv6 address prefix-list barred\nroute-map in deny 3\n match as-path bad
route-map in permit 4\n match community one\n set comm-list theirs delete\n set community 1:1 1:2 additive
route-map in permit 5\n set comm-list theirs delete\n set community 1:2 additive\n",
        set.concat()
    ));
    let family = |name| {
        let import = job.with_policy(" neighbor feeds-true route-map in in\n".into());
        format!(
            "address-family {name} unicast\n neighbor feeds-true activate\n neighbor feeds-false activate\n neighbor feeds-true route-map none out\n{import}exit-address-family\n"
        )
    };
    let group = |feeds| {
        format!(
            "neighbor feeds-{feeds} peer-group\nneighbor feeds-{feeds} remote-as external\nneighbor feeds-{feeds} passive\n"
        )
    };
    format!(
        "route-map none deny 1\n{policy}router bgp {}\nbgp router-id 1.1.1.9\nno bgp ebgp-requires-policy\ncoalesce-time 0\n{}{}{}{}{}",
        job.asn(),
        group(true),
        group(false),
        family("ipv4"),
        family("ipv6"),
        job.each(|n, feeds| format!("neighbor {} peer-group feeds-{feeds}\n", address(n))),
    )
}

/// It has no patterns, but these three can be said without them.
fn openbgpd(job: &Job<'_>) -> String {
    let [through, from, a, b] = BARRED_ASES;
    format!(
        "AS {}\nrouter-id 1.1.1.9\nfib-update {}\n{}{}allow from any\nallow to any\n{}",
        job.asn(),
        if job.kernel { "yes" } else { "no" },
        job.with_policy(format!("prefix-set barred {{\n{}}}\n", job.barred(None, |_, prefix| format!("{prefix}\n")).concat())),
        job.each(|n, feeds| {
            let export = if feeds { "export none\n" } else { "" };
            format!("neighbor {} {{\nremote-as {}\npassive\nannounce IPv4 unicast\nannounce IPv6 unicast\n{export}}}\n", address(n), asn(n))
        }),
        job.with_policy(format!(
            "deny from any prefix-set barred\ndeny from any AS {{ {through}, {a}, {b} }}\ndeny from any source-as {from}
match from any community 3856:55300 set community 1:1\nmatch from any set {{ community delete 3856:*, community 1:2 }}\n"
        )),
    )
}

fn gobgp(job: &Job<'_>) -> String {
    let [through, from, a, b] = BARRED_ASES;
    let reject = "actions.route-disposition = 'reject-route'";
    let sets = Family::ALL.map(|family| {
        (family, job.barred(Some(family), |_, prefix| format!("{{ip-prefix = '{prefix}'}},\n")))
    });
    let sets = sets.iter().filter(|(_, set)| !set.is_empty());
    let statement = |lines: &str| format!("[[policy-definitions.statements]]\n{lines}\n");
    let set_community = |how, what| {
        format!(
            "actions.bgp-actions.set-community = {{options = '{how}', set-community-method.communities-list = ['{what}']}}"
        )
    };
    let policy = job.with_policy(
        [
            sets.clone().map(|(family, set)| format!("[[defined-sets.prefix-sets]]\nprefix-set-name = '{family}'\nprefix-list = [{}]\n", set.concat())).collect(),
            format!("[[defined-sets.bgp-defined-sets.as-path-sets]]\nas-path-set-name = 'bad'\nas-path-list = ['_{through}_', '_{from}$', '_({a}|{b})_']\n"),
            "[[defined-sets.bgp-defined-sets.community-sets]]\ncommunity-set-name = 'one'\ncommunity-list = ['3856:55300']\n[[policy-definitions]]\nname = 'in'\n".into(),
            sets.map(|(family, _)| statement(&format!("conditions.match-prefix-set.prefix-set = '{family}'\n{reject}"))).collect(),
            statement(&format!("conditions.bgp-conditions.match-as-path-set.as-path-set = 'bad'\n{reject}")),
            statement(&format!("conditions.bgp-conditions.match-community-set.community-set = 'one'\n{}", set_community("add", "1:1"))),
            statement(&set_community("remove", "^3856:.*$")),
            statement(&set_community("add", "1:2")),
        ]
        .concat(),
    );
    format!(
        "[global.config]\nas = {}\nrouter-id = '1.1.1.9'\n[global.apply-policy.config]\nexport-policy-list = ['out']\nimport-policy-list = [{}]\n\
         [[defined-sets.neighbor-sets]]\nneighbor-set-name = 'feeders'\nneighbor-info-list = [{}]\n{policy}[[policy-definitions]]\nname = 'out'\n{}{}",
        job.asn(),
        job.with_policy("'in'".into()),
        job.each(|n, feeds| if feeds { format!("'{}',", address(n)) } else { String::new() }),
        statement(&format!("conditions.match-neighbor-set.neighbor-set = 'feeders'\n{reject}")),
        job.each(|n, _| format!(
            "[[neighbors]]\nconfig = {{neighbor-address = '{}', peer-as = {}}}\ntransport.config.passive-mode = true\ntimers.config.hold-time = 3600\n\
             afi-safis = [{{config.afi-safi-name = 'ipv4-unicast'}}, {{config.afi-safi-name = 'ipv6-unicast'}}]\n",
            address(n),
            asn(n)
        )),
    )
}
