#!/bin/sh
# build-image FOLDER PACKAGES, as root. Fills FOLDER with disk.img, and a folder for each kernel.
set -eu
PATH=$PATH:/usr/sbin:/sbin
folder=$1
scratch=$(mktemp -d -p /var/tmp)
trap 'rm -rf --one-file-system "$scratch"' EXIT
root=$scratch/root

# The kernels are unpacked and not installed, which spares building an initramfs for each.
# shellcheck disable=SC2016 # mmdebstrap's shell expands these.
download_kernels='
export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"
cd "$1/tmp"
for meta in linux-image-amd64 linux-image-6.12-amd64; do
    apt-get -qq download $(apt-cache depends $meta | sed -n "s/.*Depends: linux-image/linux-image/p")
done
mv ./*.deb "$1/.."'

mmdebstrap --quiet --mode=root --variant=apt --architectures=amd64 --include="$2" \
    --dpkgopt=force-unsafe-io --customize-hook="$download_kernels" bookworm "$root"

for package in "$scratch"/*.deb; do
    unpacked=${package%.deb}
    dpkg-deb --extract "$package" "$unpacked"
    modules=$(find "$unpacked" -type d -path '*lib/modules/*' -prune)
    release=${modules##*/}
    series=$(echo "$release" | cut -d. -f1,2)
    initrd=$folder/$series/initrd
    mkdir -p "$root/usr/lib/modules" "$initrd/modules"
    # Drivers for hardware that no guest has are most of the size.
    for unused in sound drivers/gpu drivers/media drivers/scsi drivers/infiniband drivers/net/ethernet; do
        rm -rf "${modules:?}/kernel/$unused"
    done
    mv "$modules" "$root/usr/lib/modules"
    chroot "$root" depmod "$release"
    cp "$unpacked/boot/vmlinuz-$release" "$folder/$series/vmlinuz"
    cp "$root/bin/busybox" "$initrd"

    number=10
    needed=$(chroot "$root" modprobe --set-version "$release" --show-depends --all virtio_pci virtio_blk crc32c_generic ext4)
    for module in $(echo "$needed" | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
        number=$((number + 1))
        xz --decompress --force --stdout "$root$module" >"$initrd/modules/$number.ko"
    done
done

# A test starts what it needs.
rm -f "$root"/etc/systemd/system/multi-user.target.wants/* "$root"/etc/systemd/system/timers.target.wants/*
rm -f "$root"/etc/systemd/system/network-online.target.wants/*
echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
# Tests that change the whole machine run only where this file is.
: >"$root/etc/trim-guest"

mke2fs -q -t ext4 -O ^has_journal -d "$root" "$folder/disk.img" 4G
chown -R --reference="$folder" "$folder"
