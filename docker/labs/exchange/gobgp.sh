# Runs GoBGP. It programs no kernel, so this copies its routes there.
gobgpd -f /etc/gobgp.toml --api-hosts 127.0.0.1:50051 --pprof-disable &
until gobgp global rib add 198.18.3.0/24 origin igp 2>/dev/null; do sleep 0.2; done
while sleep 0.5; do
    gobgp global rib | awk '$1 == "*>" && $3 != "0.0.0.0" { print "route replace", $2, "via", $3 }' |
        ip -force -batch -
done
