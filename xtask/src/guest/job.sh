#!/bin/bash
# Mounts the shared folders, runs the command, and switches the guest off.
# The second serial port takes the command's output, and the third its status.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8

run() {
    modprobe --all 9pnet_virtio 9p virtio_net tun || return
    ip link set lo up
    local number=0 folder
    while IFS= read -r folder; do
        mkdir -p "$folder"
        mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 "share$number" "$folder" || return
        number=$((number + 1))
    done </job/shares
    cd "$(head -n 1 /job/shares)" && bash /job/command
}

stty -F /dev/ttyS1 raw
# Through a file, because a process that the command leaves behind would keep a pipe open.
: >/job/output
run </dev/null >>/job/output 2>&1 &
command=$!
tail --follow --sleep-interval=0.3 --lines=+1 --pid=$command /job/output >/dev/ttyS1 &
wait $command
status=$?
wait
echo $status >/dev/ttyS2
# Changing a port's settings waits until it has sent everything.
stty -F /dev/ttyS1 raw
stty -F /dev/ttyS2 raw
echo o >/proc/sysrq-trigger
sleep infinity
