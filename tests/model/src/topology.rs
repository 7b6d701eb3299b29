//! A network as a containerlab topology, and the commands that set its nodes up.

use crate::underlay::LAN;
use crate::{Kind, Medium, Network};
use std::fmt::Write;
use std::path::Path;

impl Network {
    /// The routers on the shared LAN. Router `n` is on port `p<n>` of the node `switch`.
    pub fn lan_members(&self) -> Vec<usize> {
        let is_on_lan = |&router: &usize| {
            self.links_of(router).any(|(n, _)| self.links[n].medium == Medium::Lan)
        };
        (0..self.routers.len()).filter(is_on_lan).collect()
    }

    /// Each veth pair, as a node and an interface at both ends.
    pub fn cables(&self) -> Vec<[(String, String); 2]> {
        let cables = self.links.iter().enumerate().filter(|(_, link)| link.is_cable());
        let cables = cables.map(|(n, link)| {
            link.ends.each_ref().map(|end| (format!("r{}", end.router), format!("e{n}")))
        });
        let to_switch =
            |router| [(format!("r{router}"), LAN.into()), ("switch".into(), format!("p{router}"))];
        cables.chain(self.lan_members().into_iter().map(to_switch)).collect()
    }

    pub fn switch_commands(&self) -> Vec<String> {
        let ports = self
            .lan_members()
            .into_iter()
            .map(|router| format!("ip link set p{router} master br0"));
        ["ip link add br0 type bridge", "ip link set br0 up"]
            .map(String::from)
            .into_iter()
            .chain(ports)
            .collect()
    }

    pub fn address_commands(&self, router: usize) -> Vec<String> {
        let command = |(interface, address, length)| {
            format!("ip address add {address}/{length} dev {interface}")
        };
        self.addresses(router).into_iter().map(command).collect()
    }

    /// Those of the static routes. The kernel forgets a route when its interface is set down.
    pub fn route_commands(
        &self,
        router: usize,
        wanted: impl Fn(Option<&str>) -> bool,
    ) -> Vec<String> {
        let routes = self.static_routes(router).into_iter();
        let routes =
            routes.filter(|route| wanted(route.via.as_ref().map(|(interface, _)| &**interface)));
        let command = |crate::KernelRoute { prefix, via, metric, is_from_dhcp }| {
            let way = match via {
                Some((interface, gateway)) => format!("{prefix} via {gateway} dev {interface}"),
                None => format!("blackhole {prefix}"),
            };
            let protocol = if is_from_dhcp { " proto dhcp" } else { "" };
            format!("ip route add {way} metric {metric}{protocol}")
        };
        routes.map(command).collect()
    }

    /// Writes the topology and the files that it names. Gives the arguments with which `steadyd
    /// plan`, run in that directory, finds the state that the network is in.
    pub fn write_topology(&self, directory: &Path) -> Vec<String> {
        let write = |name: &str, text: &str| std::fs::write(directory.join(name), text).unwrap();
        let mut text = String::from("name: random\ntopology:\n  nodes:\n");
        for (index, router) in self.routers.iter().enumerate() {
            let commands =
                [self.address_commands(index), self.route_commands(index, |_| true)].concat();
            writeln!(text, "    r{index}:\n      exec: {commands:?}").unwrap();
            if router.kind != Kind::Feed {
                write(&format!("r{index}.toml"), &self.config(index));
                writeln!(text, "      binds: ['r{index}.toml:/etc/steadyd/steadyd.toml']").unwrap();
            }
        }
        writeln!(text, "    switch:\n      exec: {:?}\n  links:", self.switch_commands()).unwrap();
        for ends in self.cables() {
            let ends = ends.map(|(node, interface)| format!("{node}:{interface}"));
            writeln!(text, "    - endpoints: {ends:?}").unwrap();
        }
        write("random.clab.yml", &text);

        let mut arguments = vec!["random.clab.yml".to_owned()];
        if let Some(announcements) = self.announcements_file() {
            write("announcements.toml", &announcements);
            arguments.push("--announce=announcements.toml".into());
        }
        for (index, router) in self.routers.iter().enumerate() {
            let down = self.interfaces(index).into_iter().filter(|(_, up)| !up);
            arguments.extend(down.map(|(interface, _)| format!("--fail=r{index}:{interface}")));
            arguments.extend(router.draining.then(|| format!("--drain=r{index}")));
            let drained = self.drained_entries(index);
            arguments.extend(drained.map(|entry| format!("--drain=r{index}:{entry}")));
        }
        arguments
    }
}
