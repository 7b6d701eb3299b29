# Two ways between an office and a site: one quick and narrow, one slow and wide. Voice takes the
# first and backups the second.
#
# On office:  steadyd show routes --all              both routes are kept
#             ping -Q 184 -I 192.0.2.1 192.0.2.4     DSCP 46 leaves by eth1
#             ping -Q 32 -I 192.0.2.1 192.0.2.4      DSCP 8 leaves by eth2
#             ip -s link; ip route show table 102
#
# nftables turns each DSCP into a mark. From Linux 6.12 a class can have `dscp` in place of `fwmark`,
# and needs no marks.
name: classes
topology:
  defaults:
    kind: linux
    image: steadyd:latest
    binds:
      - __clabNodeName__.toml:/etc/steadyd/steadyd.toml:ro
      - marks.nft:/etc/steadyd/marks.nft:ro
    exec: [nft -f /etc/steadyd/marks.nft]
    sysctls:
      net.ipv4.ip_forward: 1
  nodes:
    office:
      exec:
        - ip address add 192.0.2.1/32 dev lo
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.3.1/24 dev eth2
    fibre:
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
    satellite:
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip address add 10.0.4.1/24 dev eth2
    site:
      exec:
        - ip address add 192.0.2.4/32 dev lo
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add 10.0.4.2/24 dev eth2
  links:
    - endpoints: ["office:eth1", "fibre:eth1"]
    - endpoints: ["fibre:eth2", "site:eth1"]
    - endpoints: ["office:eth2", "satellite:eth1"]
    - endpoints: ["satellite:eth2", "site:eth2"]
