# Four servers in one AS announce 198.51.100.53 while their check passes: three under rack1, and one
# under rack2. Each draws a quarter of the flows.
#
# On spine:    ip route show 198.51.100.53       rack1 has three times the weight of rack2
# On server1:  touch /run/sick                   its check fails, and the weights become 2 and 1
#              cat /run/check.log
# On rack1:    steadyd show neighbors            the servers that have called on its VLAN
name: anycast
topology:
  defaults:
    kind: linux
    image: steadyd:latest
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.fib_multipath_hash_policy: 3
      net.ipv4.fib_multipath_hash_fields: 55      # addresses, protocol and ports
  groups:
    racks:
      sysctls:
        # All nodes share one kernel's hash. With the spine's fields too, a rack would see only the
        # flows of one part of its range.
        net.ipv4.fib_multipath_hash_fields: 51    # addresses and ports
    servers:
      exec:
        - ip address add 198.51.100.53/32 dev lo
        - sh -c 'steadyd announce 198.51.100.53/32 --timeout 5s --while "test ! -e /run/sick" >/run/check.log 2>&1 & echo $! >/run/check.pid'
  nodes:
    client:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.0.2/24 dev eth1
        - ip route replace default via 10.0.0.1
    spine:
      binds: ["spine.toml:/etc/steadyd/steadyd.toml:ro"]
      exec:
        - ip address add 10.0.0.1/24 dev eth1
    rack1:
      group: racks
      binds:
        - rack1.toml:/etc/steadyd/steadyd.toml:ro
        - rack.toml:/etc/steadyd/rack.toml:ro
      exec:
        - ip address add 192.0.2.1/32 dev lo
        - ip link add vlan up type bridge
        - ip address add fe80::1/64 dev vlan nodad
        - ip link set eth2 master vlan
        - ip link set eth3 master vlan
        - ip link set eth4 master vlan
    rack2:
      group: racks
      binds:
        - rack2.toml:/etc/steadyd/steadyd.toml:ro
        - rack.toml:/etc/steadyd/rack.toml:ro
      exec:
        - ip address add 192.0.2.2/32 dev lo
        - ip link add vlan up type bridge
        - ip address add fe80::1/64 dev vlan nodad
        - ip link set eth2 master vlan
    server1:
      group: servers
      binds:
        - server1.toml:/etc/steadyd/steadyd.toml:ro
        - server.toml:/etc/steadyd/server.toml:ro
      exec:
        - ip address add 192.0.2.11/32 dev lo
        - ip address add fe80::11/64 dev eth1 nodad
    server2:
      group: servers
      binds:
        - server2.toml:/etc/steadyd/steadyd.toml:ro
        - server.toml:/etc/steadyd/server.toml:ro
      exec:
        - ip address add 192.0.2.12/32 dev lo
        - ip address add fe80::12/64 dev eth1 nodad
    server3:
      group: servers
      binds:
        - server3.toml:/etc/steadyd/steadyd.toml:ro
        - server.toml:/etc/steadyd/server.toml:ro
      exec:
        - ip address add 192.0.2.13/32 dev lo
        - ip address add fe80::13/64 dev eth1 nodad
    server4:
      group: servers
      binds:
        - server4.toml:/etc/steadyd/steadyd.toml:ro
        - server.toml:/etc/steadyd/server.toml:ro
      exec:
        - ip address add 192.0.2.14/32 dev lo
        - ip address add fe80::14/64 dev eth1 nodad
  links:
    - endpoints: ["spine:eth1", "client:eth1"]
    - endpoints: ["spine:eth2", "rack1:eth1"]
    - endpoints: ["spine:eth3", "rack2:eth1"]
    - endpoints: ["rack1:eth2", "server1:eth1"]
    - endpoints: ["rack1:eth3", "server2:eth1"]
    - endpoints: ["rack1:eth4", "server3:eth1"]
    - endpoints: ["rack2:eth2", "server4:eth1"]
