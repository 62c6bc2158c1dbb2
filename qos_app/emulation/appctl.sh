#!/bin/sh
# Stands in for ovs-appctl where switches have daemons of their own. A command that names a bridge
# or a port goes to its daemon, and any other goes to them all.

for word; do
    case $word in
    -t* | --target* | -h | --help | -V | --version) exec real-ovs-appctl "$@" ;;
    esac
done
for word; do
    for bridge in "$word" "${word%-eth*}"; do
        daemon=$OVS_RUNDIR/$bridge.daemon
        [ ! -S "$daemon" ] || exec real-ovs-appctl --target="$daemon" "$@"
        [ ! -S "$OVS_RUNDIR/$bridge.mgmt" ] || exec real-ovs-appctl "$@"
    done
done

answered=
for daemon in "$OVS_RUNDIR"/*.daemon; do
    said=$(real-ovs-appctl --target="$daemon" "$@" 2>/dev/null) || continue
    answered=yes
    [ -z "$said" ] || printf '*** %s\n%s\n' "$(basename "$daemon" .daemon)" "$said"
done
[ -n "$answered" ] || exec real-ovs-appctl "$@"
# The shared daemon may have no bridge, and so nothing to say.
real-ovs-appctl "$@" 2>/dev/null || true
