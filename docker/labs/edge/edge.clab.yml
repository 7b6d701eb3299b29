# A multihomed AS: two transits, an exchange with a BIRD route server, a customer and an RPKI cache.
# Under containerlab, first build the image of the BIRD and cache nodes:
# docker build -f docker/Dockerfile --build-arg PACKAGES='bird2 stayrtr' -t steadyd-edge .
#
# On edge:       steadyd show rpki
#                steadyd show routes --rejected      a hijack, and a route that the customer leaks
#                steadyd explain 198.18.0.0/24       the record that decided
# On customer:   birdc enable attacked               asks for 203.0.113.66 to be dropped
# On transit-a:  ip route show type blackhole        the request has come upstream
name: edge
topology:
  defaults:
    kind: linux
    image: steadyd:latest
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.fib_multipath_hash_policy: 1
  nodes:
    edge:
      binds:
        - edge.toml:/etc/steadyd/steadyd.toml:ro
        - lab.toml:/etc/steadyd/lab.toml:ro
        - acme.txt:/etc/steadyd/acme.txt:ro
        - vrps.json:/etc/steadyd/vrps.json:ro
      exec:
        - ip address add 198.51.100.1/32 dev lo
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add 10.0.4.1/24 dev eth4
        - ip address add 10.0.5.1/24 dev eth5
    transit-a:
      binds: ["transit-a.toml:/etc/steadyd/steadyd.toml:ro"]
      exec:
        - ip address add 192.0.2.1/32 dev lo
        - ip address add 10.0.1.2/24 dev eth1
    transit-b:
      binds: ["transit-b.toml:/etc/steadyd/steadyd.toml:ro"]
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add 10.0.6.1/24 dev eth2
    exchange:
      image: steadyd-edge:latest
      cmd: sh -c 'mkdir -p /run/bird && exec bird -f'
      binds: ["exchange.conf:/etc/bird/bird.conf:ro"]
      exec:
        - ip link add lan up type bridge
        - ip link set eth1 master lan
        - ip link set eth2 master lan
        - ip address add 10.0.3.2/24 dev lan
    peer:
      binds: ["peer.toml:/etc/steadyd/steadyd.toml:ro"]
      exec:
        - ip address add 198.18.1.1/32 dev lo
        - ip address add 10.0.3.3/24 dev eth1
    customer:
      image: steadyd-edge:latest
      cmd: sh -c 'mkdir -p /run/bird && exec bird -f'
      binds: ["customer.conf:/etc/bird/bird.conf:ro"]
      exec:
        - ip address add 203.0.113.1/32 dev lo
        - ip address add 203.0.113.66/32 dev lo
        - ip address add 10.0.4.2/24 dev eth1
        - ip address add 10.0.6.2/24 dev eth2
    cache:
      image: steadyd-edge:latest
      cmd: stayrtr -bind :3323 -cache /etc/stayrtr/vrps.json -checktime=false
      binds: ["vrps.json:/etc/stayrtr/vrps.json:ro"]
      exec:
        - ip address add 10.0.5.2/24 dev eth1
  links:
    - endpoints: ["edge:eth1", "transit-a:eth1"]
    - endpoints: ["edge:eth2", "transit-b:eth1"]
    - endpoints: ["edge:eth3", "exchange:eth1"]
    - endpoints: ["edge:eth4", "customer:eth1"]
    - endpoints: ["edge:eth5", "cache:eth1"]
    - endpoints: ["peer:eth1", "exchange:eth2"]
    - endpoints: ["transit-b:eth2", "customer:eth2"]
