#!/busybox sh
# Process 1 of the initial RAM disk. It mounts the disk, puts the job there, and starts the job or systemd.
set -e
/busybox mkdir -p /bin /dev /disk
/busybox --install -s /bin
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do
    # A module for instructions that the processor lacks refuses to load, and another one serves.
    insmod "$module" || true
done
mount -t ext4 /dev/vda /disk
cp -r /job /disk/job

if [ "$1" = systemd ]; then
    cp /job/job.service /disk/etc/systemd/system
    ln -s ../job.service /disk/etc/systemd/system/multi-user.target.wants
    exec switch_root /disk /sbin/init
fi
mount -t proc proc /disk/proc
mount -t sysfs sys /disk/sys
mount -t tmpfs run /disk/run
mount -t tmpfs tmp /disk/tmp
mount --move /dev /disk/dev
mkdir /disk/dev/pts /disk/dev/shm
mount -t devpts pts /disk/dev/pts
ln -s /proc/self/fd /disk/dev/fd
exec switch_root /disk /bin/bash /job/job.sh
