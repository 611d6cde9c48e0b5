#!/bin/bash
# Writes through the page cache, past it with many requests in flight, and through a mapping.
# fio drops its cached pages before it verifies, so every block comes back from the server.
# shellcheck source=integration/guest/prelude.sh
source "${0%/*}/../guest/prelude.sh"
strict

fio --output-format=terse --verify=crc32c --verify_fatal=1 --verify_state_save=0 --end_fsync=1 \
    --randseed=1 --thread --clocksource=clock_gettime \
    --name=stream --rw=write --bs=1m --size=16m \
    --name=ragged --rw=randwrite --bsrange=1k-70k --bs_unaligned --size=4m --fsync=16 \
    --name=direct --rw=randwrite --bs=16k --size=4m --direct=1 --ioengine=libaio --iodepth=16 \
    --name=mapped --rw=randwrite --bs=8k --size=2m --ioengine=mmap >"${TMPDIR:-/tmp}/fio.out"
# Fields 5 and 6 of a job's line are its error number and the KiB that it read back.
same "$(awk -F';' '$5 == 0 && $6 > 0 {print $3}' "${TMPDIR:-/tmp}/fio.out" | xargs)" "stream ragged direct mapped"
