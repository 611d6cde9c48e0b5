#!/bin/bash
# Builds a program in ./build, with temporary files there too, and runs it. Then does so again
# after an edit.
# shellcheck source=integration/guest/prelude.sh
source "${0%/*}/../guest/prelude.sh"
strict

mkdir build
cd build
export TMPDIR=$PWD
cat >main.c <<'C'
int printf(const char *, ...);
int answer(void);
int main(void) { return printf("%d\n", answer()) < 0; }
C
echo 'int answer(void) { return 41; }' >answer.c
cc -c main.c answer.c
cc -o program main.o answer.o
same "$(./program)" 41

sed -i s/41/42/ answer.c
cc -o program main.o answer.c
forget
same "$(./program)" 42
