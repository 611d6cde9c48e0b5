#!/bin/bash
# tree.sh ARCHIVE: unpacks a tar file into ./tree, and compares names, contents, modes, owners and times.
# shellcheck source=integration/guest/prelude.sh
source "${0%/*}/../guest/prelude.sh"
strict

mkdir tree
tar -C tree -xf "$1"
forget
tar -C tree --compare -f "$1"
diff <(tar -tf "$1" | sed 's|/$||' | sort) <(find tree -mindepth 1 -printf '%P\n' | sort)
