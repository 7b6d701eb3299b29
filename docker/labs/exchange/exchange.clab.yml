# An exchange: steadyd is the route server, and BIRD, FRR, GoBGP and OpenBGPD are its clients.
# Under containerlab, first build the image of three of them:
# docker build -f docker/Dockerfile --build-arg PACKAGES='bird2 gobgpd openbgpd' -t steadyd-exchange .
#
# On rs:     steadyd show routes --rejected     a prefix that is not in BIRD's list
#            steadyd explain 198.18.9.0/24      GoBGP may not have the best route, and gets the next
# On frr:    ping -I 198.18.2.1 198.18.4.1      a TTL of 64: no router lies between
# On bird:   birdc enable attacked              asks all to drop 198.18.1.66
name: exchange
topology:
  defaults:
    kind: linux
    image: steadyd-exchange:latest
  nodes:
    rs:
      image: steadyd:latest
      sysctls:
        net.ipv4.ip_forward: 0
      binds:
        - rs.toml:/etc/steadyd/steadyd.toml:ro
        - clients.toml:/etc/steadyd/clients.toml:ro
        - lab.toml:/etc/steadyd/lab.toml:ro
        - irr:/etc/steadyd/irr:ro
      exec:
        - ip address add 10.0.0.100/24 dev eth1
    bird:
      cmd: sh -c 'mkdir -p /run/bird && exec bird -f'
      binds: ["bird.conf:/etc/bird/bird.conf:ro"]
      exec:
        - ip address add 198.18.1.1/32 dev lo
        - ip address add 10.0.0.1/24 dev eth1
    frr:
      image: frrouting/frr:v8.4.1
      binds: ["frr.conf:/etc/frr/frr.conf", "daemons:/etc/frr/daemons"]
      exec:
        - ip address add 198.18.2.1/32 dev lo
        - ip address add 10.0.0.2/24 dev eth1
    gobgp:
      cmd: sh /etc/gobgp.sh
      binds: ["gobgp.toml:/etc/gobgp.toml:ro", "gobgp.sh:/etc/gobgp.sh:ro"]
      exec:
        - ip address add 198.18.3.1/32 dev lo
        - ip address add 10.0.0.3/24 dev eth1
    openbgpd:
      cmd: sh /etc/openbgpd.sh
      binds: ["openbgpd.conf:/etc/openbgpd.conf:ro", "openbgpd.sh:/etc/openbgpd.sh:ro"]
      exec:
        - ip address add 198.18.4.1/32 dev lo
        - ip address add 10.0.0.4/24 dev eth1
    switch:
      cmd: sleep infinity
      exec:
        - ip link add lan up type bridge
        - ip link set eth1 master lan
        - ip link set eth2 master lan
        - ip link set eth3 master lan
        - ip link set eth4 master lan
        - ip link set eth5 master lan
  links:
    - endpoints: ["bird:eth1", "switch:eth1"]
    - endpoints: ["frr:eth1", "switch:eth2"]
    - endpoints: ["gobgp:eth1", "switch:eth3"]
    - endpoints: ["openbgpd:eth1", "switch:eth4"]
    - endpoints: ["rs:eth1", "switch:eth5"]
