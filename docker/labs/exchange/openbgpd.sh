# Runs OpenBGPD. Debian 12's programs no kernel, so this copies its routes there.
mkdir -p /run/openbgpd
until ip route get 10.0.0.100 >/dev/null 2>&1; do sleep 0.2; done
/usr/sbin/bgpd -d -f /etc/openbgpd.conf &
while sleep 0.5; do
    bgpctl show rib | awk '$1 == "*>" { print "route replace", $3, "via", $4 }' | ip -force -batch -
done
